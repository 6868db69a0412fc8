"""The bundled studies, on data in ../shared or $POPLEDGER_SHARED."""

from importlib.resources import files

from filling import SHARED

from popledger.accounts import reconcile
from popledger.data import load_study, read_sources
from popledger.estimation import harmonise


def build(name, **changes):
    """A study's tables and accounts, with some of its top-level keys changed."""
    study = load_study(files("popledger.data") / "studies" / f"{name}.toml", data=SHARED / "data" / name)
    study = study.model_copy(update=changes)
    sources = read_sources(study)
    return sources, reconcile(harmonise(sources, study), study.uncertainty)
