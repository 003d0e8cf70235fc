"""`bbbx STUB -AMPL`: read STUB.nl and write STUB.sol, as AMPL, Pyomo and JuMP expect."""

import contextlib
import os
import warnings
from pathlib import Path

import bbbx
from bbbx.base._errors import BBBXError, InputError
from bbbx.cli._ampl_options import read_settings
from bbbx.cli._output import check_writable, writing
from bbbx.cli._settings import SETTINGS, run_on_file
from bbbx.formats._foreign_options import ALIASES, NEAR_ALIASES
from bbbx.formats._header import open_nl
from bbbx.formats._sol import error_text, headline, sol_text
from bbbx.formats._source import read_bytes, stub_of

_ENVIRONMENT = "bbbx_options"


def run(words: list[str]) -> None:
    """`words` are the stub and its options, which override those in the environment."""
    from bbbx.cli._duals import duals_of  # it imports JAX

    if not words:
        raise InputError("-AMPL needs a model. The call is: bbbx STUB -AMPL [key=value ...]")
    stub, *given = words
    settings, remarks = read_settings(os.environ.get(_ENVIRONMENT, ""), given)
    for remark in remarks:
        warnings.warn(remark, stacklevel=1)
    model = Path(stub if stub.lower().endswith((".nl", ".nl.gz")) else f"{stub}.nl")
    answer = Path(f"{stub_of(model)}.sol")
    if os.path.exists(model):
        check_writable(answer)
    try:
        loaded, result = run_on_file(bbbx.solve, model, settings)
    except Exception as error:
        _answer_with_error(model, answer, error)
        raise
    _write(answer, sol_text(loaded.header, result, duals_of(loaded, result)))
    print(headline(result))


def describe_options() -> str:
    meanings = {name: setting.help for name, setting in SETTINGS.items()}
    meanings |= {alias: f"the same as {name}" for alias, name in ALIASES.items()}
    meanings |= {alias: f"sets {n}, unless that is given" for alias, (n, _) in NEAR_ALIASES.items()}
    return "\n".join(f"{name:<32}{meaning}" for name, meaning in meanings.items())


def _answer_with_error(model: Path, answer: Path, error: Exception) -> None:
    """Put the cause where a client reads its message, if the model has a header to answer to."""
    cause = str(error) if isinstance(error, BBBXError) else f"{type(error).__name__}: {error}"
    with contextlib.suppress(BBBXError, MemoryError):
        header, _ = open_nl(str(model), read_bytes(model))
        _write(answer, error_text(header, cause))


def _write(answer: Path, text: str) -> None:
    with writing(answer):
        answer.write_bytes(text.encode("ascii", "backslashreplace"))
