"""Versioned files of arrays: a NumPy .npz with a JSON header, and no pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from hsbl_jax.atomic import replacing
from hsbl_jax.errors import InputError
from hsbl_jax.structure.modal_data import ModalData

LARGEST_BYTES = 8 * 2**30
Groups = dict[str, dict[str, Any]]


class Format(NamedTuple):
    kind: str
    version: int

    def write(
        self, path: str | os.PathLike[str], header: Mapping[str, Any], groups: Groups
    ) -> None:
        # Users' names go into the header, since not every one is fit for a name in a zip file.
        index = [(group, name) for group, arrays in groups.items() for name in arrays]
        header = {
            "format": f"hsbl_jax {self.kind}",
            "version": self.version,
            "arrays": index,
            **header,
        }
        arrays = {str(number): groups[group][name] for number, (group, name) in enumerate(index)}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)

    @contextmanager
    def read(self, path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], Groups]]:
        """Whatever the caller finds missing or misshapen is reported as a damaged file, too."""
        try:
            with zipfile.ZipFile(path) as file:
                header = json.loads(_read_array(file, "header").tobytes())
                if header["format"] != f"hsbl_jax {self.kind}":
                    raise ValueError(f"it holds a {header['format']}")
                if header["version"] > self.version:
                    raise InputError(
                        f"{path} has format version {header['version']}, but this release reads "
                        f"up to {self.version}. Upgrade hsbl_jax."
                    )
                if sum(member.file_size for member in file.infolist()) > LARGEST_BYTES:
                    raise ValueError(f"it claims more than {LARGEST_BYTES // 2**30} GB")
                groups: Groups = {}
                for number, (group, name) in enumerate(header["arrays"]):
                    groups.setdefault(group, {})[name] = _read_array(file, str(number))
            yield header, groups
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            MemoryError,
        ) as error:
            raise InputError(
                f"{path} is not a saved {self.kind}, or is damaged ({error}). Name the right "
                "file, or make it again."
            ) from error


def _read_array(file: zipfile.ZipFile, name: str) -> np.ndarray:
    if name == "header" and file.getinfo("header.npy").file_size > 2**28:
        raise ValueError("its header is too large")
    with file.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def survey_groups(data: ModalData) -> Groups:
    arrays = {name: x for name, x in vars(data).items() if isinstance(x, np.ndarray)}
    return {"survey": arrays, "conditions": dict(data.conditions)}


def restore_survey(groups: Groups, channels: Sequence[str]) -> ModalData:
    arrays = dict(groups["survey"])
    timestamp = arrays.pop("timestamp", None)
    data = ModalData(**arrays, channels=channels or None, conditions=groups.get("conditions"))
    # The constructor has checked the arrays. Its scaling would change their last digits.
    exact = arrays["frequencies_hz"], arrays.get("shapes"), timestamp
    return eqx.tree_at(
        lambda d: (d.frequencies_hz, d.shapes, d.timestamp),
        data,
        exact,
        is_leaf=lambda x: x is None,
    )
