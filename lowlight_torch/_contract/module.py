"""The base of the methods' modules."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from lowlight_torch._contract.boundary import Contract
from lowlight_torch._contract.docstrings import of_layer
from lowlight_torch._contract.layer import Layer, keywords
from lowlight_torch._runtime.tracing import fx_tracer


class InVideo(NamedTuple):
    """What a `VideoEnhancer` needs to know of a method's estimates, by their names.

    Attributes:
        noise: The one that is the standard deviation of the noise in the luma. It must take a map.
        speeds: Those that may be followed so many times faster than the exposure.
        idle: Those that have no effect under the present settings, each with a value that spares
            the method the search for it.
    """

    noise: str | None = None
    speeds: tuple[tuple[str, float], ...] = ()
    idle: tuple[tuple[str, float], ...] = ()


class Method(Layer):
    """Calls a method's function with the settings that it holds.

    A subclass names its function, as in `class BIMEF(Method, function=bimef)`. It spells out its
    `__init__` and `forward` for type checkers, and because `torch.compile` caches by function.
    """

    _function: Callable[..., Tensor]
    _contract: Contract

    def __init_subclass__(cls, function: Any = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if function is not None:
            cls._function, cls._contract = staticmethod(function), function.contract
            cls._kinds = function.contract.kinds
            # A mask belongs to one call's images, so a module holds none.
            cls._defaults = {k: x for k, x in keywords(function).items() if k != "mask"}
            cls.__doc__ = cls.__doc__ and of_layer(cls.__doc__, function, cls._defaults)

    def _forward(self, *inputs: Any, **overrides: Any) -> Tensor:
        if tracer := fx_tracer(inputs):
            return tracer.create_proxy(
                "call_module", tracer.path_of_module(self), inputs, overrides
            )
        return self._function(*inputs, **self._settings(overrides))

    def _estimate(
        self, maths: Callable[..., dict[str, Any]], *images: Any, **overrides: Any
    ) -> dict[str, Tensor]:
        """Call `maths` with the settings that it has keywords for."""
        settings, names = self._settings(overrides), list(keywords(maths))
        wanted = {k: x for k, x in settings.items() if k in (*names, "mask", "validate_args")}
        return self._contract.estimate(maths, names, images, wanted)

    def _in_video(self, settings: dict[str, Any]) -> InVideo:
        return InVideo()

    def _settings(self, overrides: dict[str, Any]) -> dict[str, Any]:
        kind = type(self)  # Strict export in torch 2.9 cannot reach these through the instance.
        for name in overrides:
            if name not in kind._defaults and (name != "mask" or name not in kind._kinds):
                raise TypeError(
                    f"{kind.__name__} has no setting {name!r}; "
                    f"its settings are {', '.join(kind._defaults)}"
                )
        return {name: getattr(self, name) for name in kind._defaults} | overrides

    def extra_repr(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Tensor):
                return f"<{type(value).__name__} {tuple(value.shape)}>"
            return repr(value)

        names = (name for name in self._defaults if name not in self._modules)
        return ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)
