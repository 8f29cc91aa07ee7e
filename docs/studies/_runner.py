"""Runs replications in parallel, keeps finished work on disk, and prints tables."""

import argparse
import hashlib
import inspect
import pickle
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import lsir

_CHUNK = 25
Cell = tuple[Any, ...]


def _chunk(
    task: Callable[..., dict[str, Any]], cell: Cell, entropy: list[int], reps: range, path: Path
) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        rows = [task(np.random.default_rng([*entropy, rep]), *cell) for rep in reps]
    draft = path.with_suffix(".tmp")
    draft.write_bytes(pickle.dumps(rows))
    draft.replace(path)


class Study:
    """The command line of a study, whose parts are functions of the study."""

    def __init__(self, description: str | None, parts: Sequence[Callable[["Study"], None]]) -> None:
        self._parts = {part.__name__: part for part in parts}
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "parts", nargs="*", help=f"any of: {', '.join(self._parts)} (default: all)"
        )
        parser.add_argument("--quick", action="store_true", help="10 replications of each setting")
        parser.add_argument("--reps", type=int, help="replications of each setting")
        parser.add_argument("--seed", type=int, default=0, help="the documented figures use 0")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument(
            "--cache",
            type=Path,
            default=Path(__file__).parent / ".cache",
            help="where finished work is kept",
        )
        self.options = parser.parse_args()
        if unknown := set(self.options.parts) - set(self._parts):
            parser.error(f"unknown part {min(unknown)!r}")
        # Work is reused only while the package is unchanged.
        package = Path(lsir.__file__).parent
        sources = sorted(package.rglob("*.py"))
        self._code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()

    def main(self) -> None:
        for name in self.options.parts or self._parts:
            print(f"\n## {inspect.getdoc(self._parts[name])}\n", flush=True)
            self._parts[name](self)

    def run(
        self, task: Callable[..., dict[str, Any]], cells: Iterable[Cell], reps: int
    ) -> dict[Cell, pd.DataFrame]:
        """Return the outcomes of `task(rng, *cell)` for each cell, a row for each replication."""
        reps = self.options.reps or (10 if self.options.quick else reps)
        self.options.cache.mkdir(parents=True, exist_ok=True)
        paths: dict[Cell, list[Path]] = {}
        jobs = []
        for cell in cells:
            entropy = [self.options.seed, zlib.crc32(f"{task.__name__}{cell}".encode())]
            for start in range(0, reps, _CHUNK):
                chunk = range(start, min(start + _CHUNK, reps))
                key = hashlib.sha256(
                    f"{self._code}{inspect.getsource(task)}{entropy}{chunk}".encode()
                ).hexdigest()
                paths.setdefault(cell, []).append(path := self.options.cache / f"{key[:24]}.pickle")
                if not path.exists():
                    jobs.append(delayed(_chunk)(task, cell, entropy, chunk, path))
        finished = Parallel(self.options.jobs, return_as="generator_unordered")(jobs)
        for _ in tqdm(finished, total=len(jobs), desc=task.__name__, leave=False, mininterval=2):
            pass
        return {
            cell: pd.DataFrame(
                [row for path in paths[cell] for row in pickle.loads(path.read_bytes())]
            )
            for cell in paths
        }


def percent(hits: Any) -> str:
    """Format a share of replications with its Monte Carlo standard error."""
    hits = np.asarray(hits, dtype=float)
    return f"{100 * hits.mean():.1f} ({100 * hits.std() / np.sqrt(len(hits)):.1f})"


def show(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def covered(limits: Any, truth: Any) -> float:
    """Return the share of intervals, given in rows, that hold their true values."""
    low, high = np.asarray(limits).T
    return float(np.mean((low <= truth) & (truth <= high)))
