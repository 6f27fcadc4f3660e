"""The file: an uncompressed zip of `manifest.json` and the arrays `0.npy`, `1.npy`, …, each with a checksum."""

import json
import math
import os
import pathlib
import shutil
import stat
import uuid
import zipfile
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import Derivatives
from taylorjax.polynomials.multiindex import MAX_TABLE_ENTRIES
from taylorjax.posterior import Posterior
from taylorjax.storage.encoding import checked_dtype, decode, encode
from taylorjax.surrogate import Surrogate

FORMAT, VERSION = "taylorjax", 1
_MANIFEST = "manifest.json"

Stored = Derivatives | Posterior | Surrogate


def _as_path(path: object) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` comes first, and must be a string or a path; got a {type(path).__name__}.")
    return pathlib.Path(path)


def _require_writable(target: pathlib.Path) -> None:
    """Renaming a draft would replace whatever is there, though `open` would not."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"`path` is in a folder that does not exist: {target.parent}")
    if not target.exists():
        return
    if not target.is_file():
        kind = IsADirectoryError if target.is_dir() else shutil.SpecialFileError
        raise kind(f"`path` is not an ordinary file, and will not be replaced: {target}")
    if not (os.access(target, os.W_OK) and target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)):
        raise PermissionError(f"`path` is a read-only file, and will not be replaced: {target}")


def save(path: str | os.PathLike[str], thing: Stored) -> None:
    """Write a result to a file, which `load` opens in this and every later release.

    If the write fails, a file that was there stays whole.

    Args:
        path: The file's name. No suffix is added. Only an ordinary file that may be written is replaced.
        thing: `Derivatives`, a `Posterior` or a `Surrogate`. One that holds code, such as a function for a prior mean
            or a kernel of your own, is refused, and the error says what to save instead.

    Returns:
        None.

    Examples:
        >>> import tempfile, jax.numpy as jnp, taylorjax as tj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tj.save(f"{folder}/exp.tj", tj.derivatives(jnp.exp, 0.0, 2))
    """
    # A link is written through, as `open` would.
    target, arrays = _as_path(path).resolve(), list[np.ndarray]()
    if not isinstance(thing, Stored):
        raise TypeError(
            f"`thing` must be `tj.Derivatives`, a `tj.Posterior` or a `tj.Surrogate`; got a {type(thing).__name__}."
        )
    manifest = json.dumps({"format": FORMAT, "version": VERSION, "content": encode(thing, arrays)})
    if (largest := max(array.size for array in arrays)) > MAX_TABLE_ENTRIES:
        raise ValueError(
            f"`thing` has an array of {largest:,} numbers; the limit is {MAX_TABLE_ENTRIES:,}. Save it in parts."
        )
    try:
        decode(json.loads(manifest)["content"], arrays.__getitem__)
    except Exception as error:  # Records raise all kinds.
        raise TypeError(f"`thing` cannot be saved, since `load` would refuse it: {error}.") from error
    _require_writable(target)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            _write(file, manifest, arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _write(file: IO[bytes], manifest: str, arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file that `save` wrote. Nothing in it is run.

    Args:
        path: The file's name. One that is damaged, foreign or from a newer release raises `ValueError`.

    Returns:
        The `Derivatives`, `Posterior` or `Surrogate`, in the precision that it was saved in.

    Examples:
        >>> import tempfile, jax.numpy as jnp, taylorjax as tj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tj.save(f"{folder}/exp.tj", tj.derivatives(jnp.exp, 0.0, 2))
        ...     print(tj.load(f"{folder}/exp.tj").coefficients)
        [1.  1.  0.5]
    """
    with _as_path(path).open("rb") as file:
        try:
            thing = _read(file)
        except _NewerError as error:
            raise ValueError(f"{path} cannot be opened: {error}.") from None
        except Exception as error:  # A damaged zip raises all kinds.
            raise ValueError(f"{path} is cut off, damaged, or not a file of `tj.save`: {error}.") from error
    # JAX would round the numbers without a word.
    if not jax.enable_x64.value and any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(thing)):
        raise ValueError(
            f'{path} cannot be opened: it holds float64. Call `jax.config.update("jax_enable_x64", True)` first.'
        )
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, thing)


class _NewerError(ValueError):
    pass


def _read(file: IO[bytes]) -> Stored:
    with zipfile.ZipFile(file) as archive:
        if _MANIFEST not in archive.namelist():
            raise ValueError("it has no manifest")
        # So nothing that is read can be larger than the file. A decompressor would not stop at the size declared.
        members = archive.infolist()
        is_stored = all(x.compress_type == zipfile.ZIP_STORED and x.compress_size == x.file_size for x in members)
        if not is_stored or sum(member.file_size for member in members) > os.fstat(file.fileno()).st_size:
            raise ValueError("it is compressed, or declares a size beyond its own")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != FORMAT or type(manifest["version"]) is not int or manifest["version"] < 1:
            raise ValueError("its manifest is of another format")
        if manifest["version"] > VERSION:
            raise _NewerError(f"its format has version {manifest['version']}, newer than {VERSION}. Upgrade taylorjax")
        unread = {member.filename: member for member in members}
        thing = decode(manifest["content"], lambda index: _read_array(archive, unread.pop(f"{index}.npy")))
    if not isinstance(thing, Stored):
        raise ValueError(f"it holds a {type(thing).__name__}")
    return thing


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, is_transposed, dtype = np.lib.format.read_array_header_1_0(member)
        size, native = math.prod(shape), checked_dtype(dtype.newbyteorder("="))
        if size > MAX_TABLE_ENTRIES:
            raise ValueError(f"it declares an array of {size:,} numbers, past the size limit of {MAX_TABLE_ENTRIES:,}")
        if is_transposed or size * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError("an array does not have the size that it declares")
        return np.frombuffer(member.read(), dtype).reshape(shape).astype(native, copy=False)
