"""Messages name options as Python and job files spell them. A command line shows its flags."""

import re
import shlex

import click

QUOTED = r"""(?:'[^']*'|"[^"]*")"""
#: What follows these words is the user's text, which may be spelled like an option too.
USERS_TEXT = (
    r"(?i:\b(?:columns?|covariates?|metrics?|sheets?|table|pattern|parameter|key|named|mean|by"
    r"|along|duplicates|highest|value of|such as|assuming that|distinct from|columns from)"
    rf" {QUOTED}(?:(?:,| and| or) {QUOTED})*)|{QUOTED} could mean|\bto 'estimate'"
)
MENTION = re.compile(
    rf"{USERS_TEXT}|(?<!\w)'(?P<quoted>\w+)'|(?<=[Ss]et )(?P<bare>\w+)(?= to )"
    r"|with where: (?P<condition>.*)"
)


def shell_word(text: str) -> str:
    """In double quotes where that is safe and easier to read, as it is for SQL."""
    if "'" in text and not re.search(r"[$`!\\]", text):
        return '"{}"'.format(text.replace('"', '\\"'))
    return shlex.quote(text)


def with_flags(message: str) -> str:
    """Unchanged for a command that takes its options from a job file."""
    context = click.get_current_context(silent=True)
    if context is None or context.params.get("config"):
        return message
    commands = getattr(context.find_root().command, "commands", {}).values()
    flags = {p.name: p.opts[0] for c in commands for p in c.params if isinstance(p, click.Option)}

    def flag(match: re.Match[str]) -> str:
        if match["condition"]:
            return f"with --where {shell_word(match['condition'])}"
        return str(flags.get(match["quoted"] or match["bare"], match[0]))

    return MENTION.sub(flag, message)
