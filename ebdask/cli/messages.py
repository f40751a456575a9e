"""Messages name options as Python and job files spell them. A command line shows its flags."""

import re
import shlex

import click

QUOTED = r"""(?:'[^']*'|"[^"]*")"""
#: What follows these words is the user's text, which may be spelled like an option too.
USERS_TEXT = (
    r"(?i:\b(?:columns?|covariates?|metrics?|sheets?|table|pattern|parameter|key|named|mean|by|has"
    r"|is|not|like|along|duplicates|highest|(?:value|one) of|such as|assuming that|first:"
    rf"|(?:distinct|columns) from) |[=<>(] ?){QUOTED}(?:(?:,| and| or) {QUOTED})*"
    rf"|{QUOTED} could mean|\bto 'estimate'"
)
MENTION = re.compile(
    rf"{USERS_TEXT}|(?<!\w)'(?P<quoted>\w+)'|(?<=[Ss]et )(?P<bare>\w+)(?= to )"
    r"|with where: (?P<condition>.*)"
)


def shell_word(text: str) -> str:
    """With escapes for what a terminal cannot show, and in double quotes if SQL reads better so."""
    if not text.isprintable():
        codes = text.encode(errors="surrogateescape")
        plain = (chr(c) if 32 <= c < 127 and chr(c) not in "'\\" else f"\\x{c:02x}" for c in codes)
        return f"$'{''.join(plain)}'"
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

    for argument in (p for p in context.command.params if isinstance(p, click.Argument)):
        flags.pop(argument.name, None)

    def flag(match: re.Match[str]) -> str:
        if match["condition"]:
            return f"with --where {shell_word(match['condition'])}"
        return str(flags.get(match["quoted"] or match["bare"], match[0]))

    return MENTION.sub(flag, message)
