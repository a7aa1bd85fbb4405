"""The command's persistent compilation cache. The library itself changes no JAX setting."""

import contextlib
import os

import jax
import platformdirs

_MOST_BYTES = 2**29


def keep_compiled_programs() -> None:
    """Use the user's own cache folder, unless they have configured JAX's cache themselves."""
    if jax.config.jax_compilation_cache_dir or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    folder = platformdirs.user_cache_path("jaxga") / "programs"
    with contextlib.suppress(OSError):  # without a cache it is only slower
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so nobody else may be able to write to it.
        status = folder.stat()
        if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        size = 0
        for entry in sorted(folder.iterdir(), key=lambda entry: -entry.stat().st_mtime):
            if (size := size + entry.stat().st_size) > _MOST_BYTES:
                entry.unlink()
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
