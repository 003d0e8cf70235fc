import pytest
from hypothesis import HealthCheck, settings
from places import Shared

from bbbx.base._version import BUILT_IN
from bbbx.compiled._kernel import KERNELS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data."""
    return Shared()


@pytest.fixture(autouse=True)
def kernels_are_called_as_annotated():
    """`bbbx compile` goes by the annotations, so a call with other types would compile again."""
    yield
    for kernel in list(KERNELS.values()):
        strays = kernel.called_with - {kernel.declared}
        kernel.called_with -= strays
        if strays and kernel.module.partition(".")[0] in BUILT_IN:
            pytest.fail(f"{kernel.name} is annotated {kernel.declared}, but was given {strays}")
