from ebdask.cli import main
from ebdask.cli.process import run_as_process


def start() -> None:
    run_as_process(main)


if __name__ == "__main__":
    start()
