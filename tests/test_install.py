"""The package as users get it: from a wheel and from a git URL, run in an empty folder."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from commands import popledger
from manual import examples
from test_layout import LAYERS, ROOT

pytestmark = pytest.mark.slow

# Python loads this in every process, Prefect's server included. It stops a stray call before it is made.
GUARD = """
import os, sys

def guard(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto", "socket.getaddrinfo"):
        address = arguments if event == "socket.getaddrinfo" else arguments[1]
        if isinstance(address, tuple):
            with open(os.environ["HOSTS_LOG"], "a") as log:
                print(address[0], file=log)
            if address[0] not in ("127.0.0.1", "::1", "localhost"):
                raise OSError("only loopback is allowed")

sys.addaudithook(guard)
"""


def uv(*arguments):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *map(str, arguments)], check=True)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for layer in LAYERS:
        shutil.copytree(ROOT / layer, copy / layer, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("__init__.py", "__main__.py", "py.typed", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    for command in (
        "init -q",
        "add .",
        "-c user.name=test -c user.email=test@localhost -c commit.gpgsign=false commit -qm test",
    ):
        subprocess.run(["git", *command.split()], cwd=copy, check=True)
    return copy


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, source)
    return next(folder.glob("*.whl"))


def install(package, folder):
    """A new environment with its own popledger, which borrows the other libraries from this one."""
    uv("venv", "--python", sys.executable, folder)
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    uv("pip", "install", "--python", python, "--no-deps", package)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder, "platbase": folder}))
    (packages / "libraries.pth").write_text(f"{sysconfig.get_path('purelib')}\nimport loopback_guard\n")
    (packages / "loopback_guard.py").write_text(GUARD)
    return python


def test_wheel_holds_every_module_and_data_file(wheel, source):
    expected = {
        f"popledger/{path.relative_to(source).as_posix()}"
        for layer in LAYERS
        for path in (source / layer).rglob("*")
        if path.is_file()
    }
    expected |= {"popledger/__init__.py", "popledger/__main__.py", "popledger/py.typed"}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == expected


def test_demo_from_a_wheel_through_prefect_stays_on_loopback(wheel, tmp_path, prefect_home):
    python, log = install(wheel, tmp_path / "env"), tmp_path / "hosts"
    (empty := tmp_path / "empty").mkdir()
    done = popledger("demo", cwd=empty, python=python, HOSTS_LOG=str(log), PREFECT_HOME=str(prefect_home))
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert "(simulated data)" in done.stdout and (empty / "popledger-demo" / "report.html").exists()
    assert {"127.0.0.1"} <= set(log.read_text().split()) <= {"127.0.0.1", "::1", "localhost"}


def test_tutorial_works_as_written_from_a_wheel_in_an_empty_folder(wheel, tmp_path):
    python = install(wheel, tmp_path / "env")
    (empty := tmp_path / "empty").mkdir()
    settings = os.environ | {
        "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}",
        "HOSTS_LOG": str(tmp_path / "log"),
    }
    for example in examples(ROOT / "docs" / "tutorial.md"):
        if example.file:
            example.write(empty)
        else:
            runner = ["sh", "-ec"] if example.language == "sh" else [python, "-c"]
            subprocess.run([*runner, example.code], cwd=empty, env=settings, check=True)
    assert "half the immigration" in (empty / "result" / "report.html").read_text(encoding="utf-8")
    assert all((empty / name).exists() for name in ("handout/tables.xlsx", "scenarios.png", "result.earlier"))


def test_demo_from_a_git_url_opens_no_socket_when_direct(source, tmp_path):
    python, log = install(f"git+{source.as_uri()}", tmp_path / "env"), tmp_path / "hosts"
    (empty := tmp_path / "empty").mkdir()
    done = popledger("demo", "--direct", cwd=empty, python=python, HOSTS_LOG=str(log))
    assert done.returncode == 0, done.stderr
    assert (empty / "popledger-demo" / "tables" / "balance.csv").exists() and not log.exists()
