"""Writes and reads a file: an uncompressed zip of `manifest.json` and arrays `0.npy`, `1.npy`, …, with checksums."""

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
    """Refuse a target that is not an ordinary writable file, since `os.replace` would overwrite it regardless."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"`path` is in a folder that does not exist: {target.parent}. Create it first.")
    if not target.exists():
        return
    if not target.is_file():
        kind = IsADirectoryError if target.is_dir() else shutil.SpecialFileError
        raise kind(f"`path` is not an ordinary file, and will not be replaced: {target}. Choose another path.")
    if not (os.access(target, os.W_OK) and target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)):
        raise PermissionError(
            f"`path` is a read-only file, and will not be replaced: {target}. Make it writable, or choose another path."
        )


def save(path: str | os.PathLike[str], thing: Stored) -> None:
    """Write a result to a file, which `load` opens in this and every later release.

    The write is atomic: if it fails, an existing file at `path` is left unchanged.

    Args:
        path: The file's name. No suffix is added. An existing file is replaced only if it is ordinary and writable.
        thing: The `Derivatives`, `Posterior` or `Surrogate` to save, or a batch of them made by `vmap`.

    Returns:
        None.

    Raises:
        TypeError: If `thing` is of another type, is traced, or holds code, such as a function for a prior mean or a
            kernel of your own. The message says what to do instead.
        ValueError: If `thing` has an array of more than 2²⁸ numbers.
        OSError: If `path` is not an ordinary writable file, or its folder does not exist.

    Examples:
        >>> import tempfile, jax.numpy as jnp, taylorjax as tj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tj.save(f"{folder}/exp.tj", tj.derivatives(jnp.exp, 0.0, 2))
    """
    # Resolve symbolic links, so that the file they point to is replaced, as with `open`.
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
    except Exception as error:  # Rebuilding a record may raise any kind of exception.
        raise TypeError(f"`thing` cannot be saved, since `load` would refuse it: {error}.") from error
    _require_writable(target)
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            _write(file, manifest, arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _write(file: IO[bytes], manifest: str, arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file that `save` wrote. No code in the file is run.

    Args:
        path: The file's name.

    Returns:
        The `Derivatives`, `Posterior` or `Surrogate`, in the precision that it was saved in.

    Raises:
        ValueError: If the file is damaged, was not written by `save`, has a newer format than this release reads, or
            holds float64 while `jax_enable_x64` is off.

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
        except _NewerFormatError as error:
            raise ValueError(f"{path} cannot be opened: {error}.") from None
        except Exception as error:  # A damaged zip may raise any kind of exception.
            raise ValueError(
                f"{path} is cut off, damaged, or not a file of `tj.save`: {error}. Check the path, or save it again."
            ) from error
    # With x64 off, JAX would silently round float64 to float32.
    if not jax.enable_x64.value and any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(thing)):
        raise ValueError(
            f'{path} cannot be opened: it holds float64. Call `jax.config.update("jax_enable_x64", True)` first.'
        )
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, thing)


class _NewerFormatError(ValueError):
    """The file has a newer format than this release reads."""


def _read(file: IO[bytes]) -> Stored:
    with zipfile.ZipFile(file) as archive:
        if _MANIFEST not in archive.namelist():
            raise ValueError("it has no manifest")
        # Refuse compressed members, so that nothing read can be larger than the file. A decompressor would not stop at
        # the declared size.
        members = archive.infolist()
        is_stored = all(x.compress_type == zipfile.ZIP_STORED and x.compress_size == x.file_size for x in members)
        if not is_stored or sum(member.file_size for member in members) > os.fstat(file.fileno()).st_size:
            raise ValueError("it is compressed, or declares contents larger than the file itself")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != FORMAT or type(manifest["version"]) is not int or manifest["version"] < 1:
            raise ValueError("its manifest is of another format")
        if manifest["version"] > VERSION:
            raise _NewerFormatError(
                f"its format has version {manifest['version']}, newer than {VERSION}. Upgrade taylorjax"
            )
        unread = {member.filename: member for member in members}
        thing = decode(manifest["content"], lambda index: _read_array(archive, unread.pop(f"{index}.npy")))
    if not isinstance(thing, Stored):
        raise ValueError(f"it holds a {type(thing).__name__}, not derivatives, a posterior or a surrogate")
    return thing


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
        size, native = math.prod(shape), checked_dtype(dtype.newbyteorder("="))
        if size > MAX_TABLE_ENTRIES:
            raise ValueError(f"it declares an array of {size:,} numbers, past the size limit of {MAX_TABLE_ENTRIES:,}")
        if is_fortran_order or size * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError("an array does not have the size that it declares")
        return np.frombuffer(member.read(), dtype).reshape(shape).astype(native, copy=False)
