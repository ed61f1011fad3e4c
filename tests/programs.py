"""Runs the GDAL and GPSBabel command-line tools, which write and read geographic files independently of dsg."""

import os
import shutil
import subprocess

import pytest


def run_program(program, *arguments):
    """Run `program` and return its standard output. A nonzero exit status or an ERROR message fails the test."""
    if shutil.which(program) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not on PATH")
    process = subprocess.run([program, *map(str, arguments)], capture_output=True, encoding="utf-8", timeout=120)
    assert process.returncode == 0 and "ERROR" not in process.stderr, process.stderr
    return process.stdout
