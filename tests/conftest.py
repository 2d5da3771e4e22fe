import signal

import pytest
from hypothesis import settings

from mesolve.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# A shell's background jobs ignore Ctrl-C, and would pass that on to the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if hasattr(item.module, "MPIEXEC"):
            item.add_marker("mpi")


@pytest.fixture(params=["scipy", "petsc"])
def engine(request):
    return request.param


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in a temporary folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
