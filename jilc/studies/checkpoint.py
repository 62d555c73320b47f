"""The folder in which a study keeps its finished chunks."""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from jilc.atomic import PathLike, write_atomically
from jilc.errors import InputError
from jilc.simulation.fast.batch import Job
from jilc.studies.result import Records

VERSION = 2
"""Version 2 adds each output's errors, and is written only for several axes."""
_COMPARED_TRIALS = 6


class Checkpoint:
    """Each chunk is one .npz file, named by its first realization, and written atomically."""

    def __init__(self, folder: PathLike, job: Job, trials: int, key: PRNGKeyArray) -> None:
        self.folder, self.fingerprint = Path(folder), _fingerprint(job, trials, key)

    def finished(self, samples: int, run_first: Callable[[], Records]) -> Iterator[Records]:
        """The stored chunks, in order, up to the first that is missing or damaged."""
        done = 0
        while done < samples and (part := self._read(done)) is not None:
            if done == 0:
                self._agree(True)
                self._check_behaviour(part, run_first())
            yield part
            done += len(part.peak_input)
        if done == 0:
            self._agree(False)
        self._agree(done)

    def add(self, first: int, part: Records) -> None:
        if jax.process_index() == 0:
            buffer = io.BytesIO()
            arrays = {name: array for name, array in part._asdict().items() if array is not None}
            version = 1 if part.rms_by_output is None else 2
            np.savez(buffer, version=version, fingerprint=self.fingerprint, first=first, **arrays)
            write_atomically(self._path(first), buffer.getvalue())

    def _path(self, first: int) -> Path:
        return self.folder / f"chunk-{first:010d}.npz"

    def _read(self, first: int) -> Records | None:
        try:
            with self._path(first).open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                version, fingerprint, stored_first = int(file["version"]), file["fingerprint"], file["first"]
                names = Records._fields if version > 1 else Records._fields[:-1]
                part = Records(*(file[name] for name in names)) if version <= VERSION else None
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
            return None
        if part is None:
            raise InputError(f"{self.folder} has format version {version}, which is too new. Upgrade jilc.")
        if fingerprint != self.fingerprint:
            raise self._foreign("its problem, learner, disturbance, trials, seed or precision differ")
        return part if stored_first == first else None

    def _check_behaviour(self, stored: Records, fresh: Records) -> None:
        # The fingerprint cannot see code. Only early trials are compared, since chaos amplifies rounding.
        both = min(len(stored.rms_error), len(fresh.rms_error))
        old, new = (part.rms_error[:both, :_COMPARED_TRIALS] for part in (stored, fresh))
        slack = float(np.finfo(new.dtype).eps) ** 0.5
        if not np.allclose(old, new, rtol=slack, atol=slack * np.nan_to_num(new[0, 0], posinf=0)):
            raise self._foreign("the same settings now give other numbers, so some function has changed")

    def _foreign(self, reason: str) -> InputError:
        return InputError(
            f"{self.folder} holds another study: {reason}. Choose another folder, or delete it."
        )

    def _agree(self, value: int) -> None:
        if jax.process_count() > 1 and len(set(multihost_utils.process_allgather(np.int32(value)).flat)) > 1:
            raise InputError(f"The processes see different files in {self.folder}. Use a shared file system.")


def _fingerprint(job: Job, trials: int, key: PRNGKeyArray) -> str:
    """Stored checkpoints match only while this stays as it is."""
    digest = hashlib.sha256(f"{trials} {jnp.result_type(float)} {type(job.learner.law).__name__}".encode())
    for leaf in jax.tree.leaves((job, jax.random.key_data(key))):
        # Single precision, so that the last bit of a computed reference does not matter.
        with np.errstate(over="ignore"):
            digest.update(f"{np.shape(leaf)}".encode() + np.asarray(leaf, "<f4").tobytes())
    digest.update(str(np.asarray(jax.random.key_data(key)).tolist()).encode())
    return digest.hexdigest()
