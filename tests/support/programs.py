"""Run a program in a new interpreter."""

import os
import subprocess
import sys
import textwrap


def run_python(source, *arguments, **variables):
    """The timeout only guards against a hang."""
    command = [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)]
    environment = os.environ | variables
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600)


def output_of(source, *arguments, **variables):
    done = run_python(source, *arguments, **variables)
    assert done.returncode == 0, done.stderr
    return done.stdout
