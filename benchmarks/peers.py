"""Other imputation packages, each timed in a process of its own that can be cut off."""

import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

IN_PYTHON = ("scikit-learn", "statsmodels")


def installed(peer: str) -> bool:
    # mice loads these only when a column needs them, so without them it fails on some tables.
    packages = ["mice", "nnet", "MASS", "rpart"] if peer == "mice" else [peer]
    command = ["Rscript", "-e", ";".join(f"library({package})" for package in packages)]
    return peer in IN_PYTHON or bool(
        shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    )


def peak_memory() -> float:
    """This process's, in bytes, where the system tells."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024 * float(line.split()[1]) for line in lines if "VmHWM" in line), np.nan)


def measure(peer: str, stem: Path, count: int, limit: float) -> tuple[float, float]:
    """The seconds and the peak bytes of `count` iterations, or of as many Amelia imputations.

    The seconds are infinite if the limit passed, and NaN if the peer is absent or failed.
    """
    if not installed(peer):
        return np.nan, np.nan
    script = Path(__file__)
    program = (
        [sys.executable, script] if peer in IN_PYTHON else ["Rscript", script.with_suffix(".R")]
    )
    command = [*program, peer, stem.with_suffix(".csv"), stem.with_suffix(".types"), str(count)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        next((line for line in process.stdout if line.strip() == "ready"), None)
        try:
            process.wait(limit)
        except subprocess.TimeoutExpired:
            process.kill()
            return np.inf, np.nan
        if process.returncode:
            return np.nan, np.nan
        seconds, peak = process.stdout.read().split()[-2:]
    return float(seconds), float(peak)


def write(stem: Path, data: pd.DataFrame, types: dict[str, str]) -> Path:
    data.to_csv(stem.with_suffix(".csv"), index=False, float_format="%.7g")
    stem.with_suffix(".types").write_text("".join(f"{types.get(c, 'continuous')}\n" for c in data))
    return stem


def main() -> None:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer
    from statsmodels.imputation.mice import MICEData

    warnings.simplefilter("ignore")
    peer, data, count = sys.argv[1], pd.read_csv(sys.argv[2]), int(sys.argv[4])
    print("ready", flush=True)
    began = time.perf_counter()
    if peer == "scikit-learn":
        IterativeImputer(sample_posterior=True, max_iter=count, random_state=0).fit_transform(data)
    else:
        MICEData(data).update_all(count)
    print(time.perf_counter() - began, peak_memory())


if __name__ == "__main__":
    main()
