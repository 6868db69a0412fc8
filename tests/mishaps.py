"""Replaces a result under each mishap, and prints what the folder held after it and after the next run.

It is a script, so that each run can be a fork of one process that has only imported the libraries.
"""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

from commands import contents

from popledger.data import _result_folder, _store, load_study
from popledger.flows import _run, _runner

STAGES = ["read the tables", "harmonise", "reconcile the accounts", "build the life table", "project"]
STAGES += ["run the backtest", "find the stable population", "write the result"]


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def at_stage(stage):
    _runner.Runner.show = lambda self, name, work: die() if name == stage else work()


def after_the_swap():
    swap = _result_folder.swap_in
    _result_folder.swap_in = lambda *folders: (swap(*folders), die())


MISHAPS = {stage: [partial(at_stage, stage)] for stage in STAGES} | {
    "half written": [partial(setattr, _store, "_manifest", die)],
    "before the swap": [partial(setattr, _result_folder, "swap_in", die)],
    "after the swap": [after_the_swap],
    "full disk": [partial(resource.setrlimit, resource.RLIMIT_FSIZE, (2000, 2000))],
    "two at once": [list, list],
}


def run(study, out, mishaps=(list,)):
    def child(mishap):
        mishap()
        _run.run(load_study(study), out, _runner.Runner(), direct=True)

    children = [multiprocessing.get_context("fork").Process(target=child, args=[mishap]) for mishap in mishaps]
    for process in children:
        process.start()
    for process in children:
        process.join()
    return [process.exitcode for process in children]


def figures(result):
    return {name: content for name, content in contents(result).items() if name != "manifest.json"}


def main(study, scratch):
    run(study, scratch / "old")
    deaths = study.with_name("deaths.csv")
    deaths.write_text(deaths.read_text().replace(",200", ",205"))
    run(study, scratch / "new")
    known, outcomes = {name: figures(scratch / name) for name in ("old", "new")}, {}

    def which(result):
        return next((name for name, files in known.items() if files == figures(result)), "broken")

    for name, mishaps in MISHAPS.items():
        out = shutil.copytree(scratch / "old", scratch / name / "result")
        if name not in STAGES:
            shutil.copytree(scratch / ".new.popledger", out.with_name(".result.popledger"))
        outcomes[name] = {"status": run(study, out, mishaps), "after": which(out)}
        run(study, out)
        outcomes[name] |= {"next": which(out), "kept": list(map(which, out.with_name("result.earlier").iterdir()))}
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
