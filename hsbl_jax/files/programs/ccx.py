"""Running CalculiX in a folder of its own, and reading what it writes."""

import io
import os
import re
import shutil
import subprocess
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.programs.deck import number
from hsbl_jax.files.programs.imported import OwnModes
from hsbl_jax.files.programs.isolation import Stopped
from hsbl_jax.files.reading import PathLike

JOB = "job"


def find_ccx(given: PathLike | None) -> str:
    found = shutil.which(os.path.expanduser(given or "ccx"))
    if found is None and not given:  # its authors' own builds are named like ccx_2.22
        files = (x for folder in os.get_exec_path() for x in Path(folder).glob("ccx_*"))
        found = max((str(x) for x in files if shutil.which(x)), default=None)
    if found is None:
        raise InputError(
            f"Reading a deck needs CalculiX, but {os.fspath(given or 'ccx')} was not found. "
            "Install it with `apt-get install calculix-ccx` or `conda install -c conda-forge "
            'calculix`; or name the program with --ccx, or with ccx="..." in Python.'
        )
    return os.path.abspath(found)


class Ccx:
    def __init__(self, program: str, folder: Path):
        self.program, self.folder = program, folder
        self.printed = ""

    @property
    def name(self) -> str:
        version = re.search(r"Version ([\w.]+)", self.printed)
        return f"CalculiX {version[1]}" if version else "CalculiX"

    def messages(self, kind: str) -> list[str]:
        """The last run's messages of a kind, each with the card that it quotes."""
        found = re.findall(
            rf"(?m)^ *\*{kind}.*(?:\n(?!\s*\*(?:ERROR|WARN|INFO)) *\S.*)*", self.printed
        )
        return list(dict.fromkeys(" ".join(message.split())[:300] for message in found))

    def refusal(self) -> Stopped:
        said = " ".join(self.messages("ERROR")[:3] or self.printed[-400:].split())
        return Stopped(f"CalculiX refused the deck, and said: {said or 'nothing'}")

    def matrices(self, deck: str, mass: bool = False) -> tuple[list[str], list[sp.csr_array]]:
        """The label of each row; and K, with M if it is asked for."""
        self._run(deck, "dof")
        labels = self._file("dof").read_text().split()
        return labels, [self._matrix(kind, len(labels)) for kind in ("sti", "mas")[: 1 + mass]]

    def modes(self, deck: str, nodes: Iterable[int]) -> OwnModes:
        places = {node: place for place, node in enumerate(nodes)}
        self._run(deck, "dat")
        listing = self._file("dat").read_text(errors="replace")
        table = listing.partition("E I G E N V A L U E   O U T P U T")[2].partition("P A R T I")[0]
        # With friction the table lacks its column of ω², so ω is read.
        omegas = re.findall(r"(?m)^ +\d+(?: +\S+)? +(\S+)(?: +\S+){2} *$", table)
        eigenvalues = [number(omega) ** 2 for omega in omegas]
        blocks = re.findall(r"displacements .* set HSBL_NODES .*\n\s*\n((?: +\d+ .*\n)+)", listing)
        shapes = np.full((len(eigenvalues), len(places), 3), np.nan)
        for shape, block in zip(shapes, blocks, strict=False):
            rows = [line.split()[:4] for line in block.splitlines()]
            shape[[places[int(row[0])] for row in rows]] = [[*map(number, x[1:])] for x in rows]
        return OwnModes(np.array(eigenvalues), shapes)

    def _file(self, kind: str) -> Path:
        return self.folder / f"{JOB}.{kind}"

    def _run(self, deck: str, wanted: str) -> None:
        try:
            for old in self.folder.glob(f"{JOB}.*"):
                old.unlink()
            self._file("inp").write_text(deck, encoding="utf-8")
            done = subprocess.run(
                [self.program, "-i", JOB],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                check=False,
            )
        except OSError as error:
            raise InputError(
                f"{self.program} could not be run in {self.folder}: {error.strerror}. Check that "
                "it is CalculiX, and that the temporary folder has room."
            ) from error
        self.printed = done.stdout.decode(errors="replace")
        if self.messages("ERROR") or done.returncode or not self._file(wanted).exists():
            raise self.refusal()

    def _matrix(self, kind: str, size: int) -> sp.csr_array:
        entries = self._file(kind).read_bytes()
        count = entries.count(b"\n")
        if count != entries.count(b"E") + entries.count(b"e"):  # Fortran drops it in 1.0-100
            entries = re.sub(rb"(?<=\d)([+-]\d{3})", rb"E\1", entries)
        header = f"%%MatrixMarket matrix coordinate real general\n{size} {size} {count}\n"
        try:
            # SciPy is changing the sparse type that this returns, and either will do.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                upper = sp.csr_array(scipy.io.mmread(io.BytesIO(header.encode() + entries)))
        except ValueError as error:
            raise InputError(
                f"CalculiX wrote a matrix that cannot be read ({error}). Check that the temporary "
                "folder has room."
            ) from error
        if not np.isfinite(upper.data).all():
            raise InputError(
                "CalculiX wrote a matrix with entries that are not finite. Check the elastic "
                "constants and the sections."
            )
        upper.eliminate_zeros()
        return sp.csr_array(upper + sp.triu(upper, 1).T)
