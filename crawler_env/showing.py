"""The methods by which a notebook shows an object."""

from importlib import import_module

# By name, since it lies in a higher layer, and only a notebook needs it
_DRAWING = "crawler_env.view.notebook"


class ShownInNotebooks:
    def _repr_html_(self) -> str:
        return str(import_module(_DRAWING).html_of(self))

    def _repr_png_(self) -> bytes:
        return bytes(import_module(_DRAWING).png_of(self))
