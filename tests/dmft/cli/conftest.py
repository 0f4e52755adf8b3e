import json
import shlex

import pytest
from click.testing import CliRunner

from dmft._cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command line in an empty folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, exits=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == exits, result.output
        return result

    return run


@pytest.fixture
def run_json(run):
    return lambda line: json.loads(run(f"{line} --json").stdout, parse_constant=pytest.fail)
