"""Say once when the installed JAX is slow, or does not fit its GPU plugin."""

import warnings
from functools import cache
from importlib import metadata, util

import jaxlib

#: Each slow version, and the nearest that is right. In 0.11.1 a small update in a compiled loop
#: rewrites its whole buffer (jax-ml/jax#40101), and no option or form of the loop avoids that.
_SLOW = {"0.11.1": "0.11.2"}


def _plugins() -> dict[str, str]:
    """Return the version of each installed CUDA plugin, by the name of JAX's extra for it."""
    present = (extra for extra in ("cuda12", "cuda13") if util.find_spec(f"jax_{extra}_plugin"))
    return {extra: metadata.version(f"jax-{extra}-plugin") for extra in present}


def _remedy(version: str) -> str:
    extras = f"[{','.join(plugins)}]" if (plugins := _plugins()) else ""
    return f'Run: pip install "jax{extras}=={version}", and restart Python.'


@cache
def warn_if_slow() -> None:
    if better := _SLOW.get(jaxlib.__version__):
        warnings.warn(
            f"A fault of JAX {jaxlib.__version__} makes jaxopf about 40 times slower on a CPU. "
            + _remedy(better),
            RuntimeWarning,
            stacklevel=2,
        )


def warn_of_mismatched_plugin() -> None:
    """Warn if JAX's CUDA plugin is of another version than JAX.

    pip leaves the plugin behind when it upgrades JAX, unless it is given the extra.
    """
    ours = jaxlib.__version__
    if others := sorted(set(_plugins().values()) - {ours}):
        warnings.warn(
            f"JAX is {ours} but its CUDA plugin is {others[0]}, so a GPU may fail or go unused. "
            + _remedy(_SLOW.get(ours, ours)),
            RuntimeWarning,
            stacklevel=2,
        )
