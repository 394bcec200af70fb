"""Two handlers that let the library read any NumPyro model alike."""

from typing import Any, TypeAlias

from numpyro.handlers import Messenger

Site: TypeAlias = dict[str, Any]  # NumPyro's record of one statement of a model


class Recorded(Messenger):
    """As `handlers.trace`, but by the names that the model itself gives, which a scope around it would change."""

    def __enter__(self) -> dict[str, Site]:
        super().__enter__()
        self.sites: dict[str, Site] = {}
        return self.sites

    def process_message(self, site: Site) -> None:
        if site["type"] in ("sample", "deterministic"):
            self.sites[site["name"]] = site


class WholeShapes(Messenger):
    """Moves a site's `sample_shape` into its distribution, which is where the library reads every shape."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["kwargs"].get("sample_shape"):
            site["fn"] = site["fn"].expand_by(site["kwargs"]["sample_shape"])
            site["kwargs"]["sample_shape"] = ()
