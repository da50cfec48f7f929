"""Quotas and limits, from control groups that the tests lay out."""

import sys
import types

import numpy as np
import pandas as pd
import pytest

import gerbil
from gerbil.compute import machine
from gerbil.compute.runner import Runner

JOB = "slurm/uid_7/job_1"
LAYOUTS = {
    "version 2, nested": (
        f"0::/{JOB}/step_0",
        {
            f"{JOB}/step_0/memory.max": "max",
            f"{JOB}/memory.max": "1000000",
            f"{JOB}/step_0/cpu.max": "max 100000",
            "slurm/cpu.max": "250000 100000",
        },
    ),
    "version 1, nested": (
        f"5:memory:/{JOB}\n4:cpu,cpuacct:/{JOB}\n1:name=systemd:/other",
        {
            "memory/memory.limit_in_bytes": "9223372036854771712",
            f"memory/{JOB}/memory.limit_in_bytes": "1000000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            f"cpu/{JOB}/cpu.cfs_quota_us": "300000",
            f"cpu/{JOB}/cpu.cfs_period_us": "100000",
        },
    ),
    "a container that sees its host's path": (
        "0::/docker/abc",
        {"memory.max": "1000000", "cpu.max": "300000 100000"},
    ),
}


@pytest.fixture
def limited(request, tmp_path, monkeypatch):
    own, files = LAYOUTS[request.param]
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine.joblib, "cpu_count", lambda: 64)
    for name in ("_quotas", "_group_memory"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)


@pytest.mark.parametrize("limited", LAYOUTS, indirect=True)
def test_job_keeps_to_its_quota_and_is_refused_past_its_memory(limited, rng):
    assert (Runner(-1).n_jobs, machine.memory()) == (3, 1e6)
    table = pd.DataFrame(rng.standard_normal((20_000, 4))).mask(lambda cells: cells > 1)
    with pytest.raises(gerbil.GerbilError, match="memory that this process may use"):
        gerbil.impute(table)


def test_joblibs_count_is_obeyed(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert Runner(-1).n_jobs == 1


def test_progress_moves_in_a_notebook(people, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setattr("tqdm.std.time", iter(np.arange(1e6)).__next__)
    gerbil.impute(people, m=4, method="hotdeck", progress=True, n_jobs=1)
    shown = capsys.readouterr().err
    assert all(f"matching donors: {share:3d}%" in shown for share in (0, 25, 50, 75, 100))
