"""`headgate completions`, in the shells themselves."""

import os

import pytest

from harness.admin import headgate
from harness.process import run

# Each takes the script and a command line, and prints what the Tab key would offer at its end.
COMPLETERS = {
    "bash": """source "$0"; COMP_WORDS=($1); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        [[ $(complete -p headgate) =~ -F\\ ([^ ]+) ]]
        "${BASH_REMATCH[1]}" headgate "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; printf '%s\\n' "${COMPREPLY[@]}" """,
    "fish": "source $argv[1]; complete --do-complete $argv[2] | cut -f 1",
}


def in_shell(box, shell, commands, *arguments):
    script = box.file("completions", headgate("completions", shell).stdout)
    result = run([shell, "-c", commands, script, *arguments], {"PATH": os.environ["PATH"], "HOME": str(box.root)})
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout.split()


@pytest.mark.parametrize("shell", COMPLETERS)
@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("headgate exp", ["explain"]),
        ("headgate --deb", ["--debug-port"]),
        ("headgate check --st", ["--strict"]),
        ("headgate reset --token-", ["--token-file"]),
    ],
)
def test_tab_offers_subcommands_and_their_flags(box, shell, typed, offered):
    assert in_shell(box, shell, COMPLETERS[shell], typed) == offered


def test_zsh_registers_the_completer(box):
    commands = 'autoload -U compinit; compinit -u -D; source "$0"; print $_comps[headgate]'

    assert in_shell(box, "zsh", commands) == ["_headgate"]


def test_an_unknown_shell_is_answered_with_the_known_ones():
    result = headgate("completions", "csh")

    assert result.returncode == 2
    assert all(shell in result.stderr for shell in ("bash", "zsh", "fish"))
