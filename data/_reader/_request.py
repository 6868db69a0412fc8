"""What is wanted of a file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Request:
    """The columns and labels to read, and how to word advice about them.

    Attributes:
        section: The table's section in the study, or empty if there is no study. A file without one may have
            unknown counts.
        regions: The labels to match, from the file ``regions_from``. ``None`` takes the file's own.
        strata: The labels to match of each stratum, from the same file.
        excluded: Labels that the study left out of that file.
        step: The study's age width, which settles the width of a few scattered ages.
        open_age: Where the population's open group starts.
        signed: Whether counts may be negative.
        keeps_others: Whether a further column that tells rows apart is a dimension.
        default_count: Whether a table without counts has 1 in every row.
        sparse: Whether origins and destinations become streams.
        download: Whether a table at an address may be fetched.
    """

    section: str = ""
    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    years: Collection[int] | None = None
    regions: Sequence[str] | None = None
    regions_from: str = ""
    strata: Mapping[str, Sequence[str]] = field(default_factory=dict)
    excluded: Collection[str] = ()
    step: int = 5
    open_age: int = 0
    signed: bool = False
    keeps_others: bool = False
    default_count: bool = False
    sparse: bool = False
    download: bool = True

    def key(self, key: str) -> str:
        return f"[{self.section}.{key}]" if self.section else key

    def under(self, key: str) -> str:
        return f" under {self.key(key)}" if self.section else " in the file"
