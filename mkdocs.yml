site_name: ebdask
site_dir: out/site
use_directory_urls: false
strict: true
exclude_docs: tools/
hooks: [docs/tools/hooks.py]

theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]

# Under `strict`, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - start.md
      - from-r.md
  - Worked guides:
      - guides/ab-tests.md
      - guides/genes.md
      - guides/areas.md
      - In a notebook: notebook.md
  - How to:
      - input-files.md
      - tables.md
      - platforms.md
      - options.md
      - experiments.md
      - units.md
      - corrections.md
      - answers.md
      - scoring.md
      - operations.md
      - deployment.md
  - Reference:
      - output.md
      - warnings.md
      - reference/options.md
      - reference/commands.md
      - reference/python.md
      - formats.md
      - hashing.md
  - Method:
      - method.md
      - method/learners.md
      - method/priors.md
      - method/noise.md
      - method/intervals.md
      - method/model-check.md
      - method/arms-and-metrics.md
      - method/units.md
      - method/answers.md
  - Measurements: [accuracy.md, speed.md, paper.md]
  - The code: [architecture.md, development.md]
