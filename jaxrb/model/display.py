"""How results show themselves in a notebook."""


class Displayed:
    """The base of the results that a notebook shows as tables."""

    def _repr_html_(self) -> str | None:
        # Jupyter asks the object itself, so this is the one import from a higher layer.
        from jaxrb.reporting.notebook import as_html

        return as_html(self)
