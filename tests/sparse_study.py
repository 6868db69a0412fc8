"""A random study of a ring of regions, each of which exchanges people with two others."""

import numpy as np
from tiny_study import table

REGIONS, SEXES, AGES = [f"R{index}" for index in range(10)], ["female", "male"], [0, 5, 10, 15, 20]
STUDY = """\
start = 2010
end = 2020
step = 5
accounts = "{concept}"
migration = [{migration}]
{sections}
[projection]
until = 2030
"""


def write_study(folder, kind):
    """``kind`` is "moves" (one full register), "margins" (three of its faces) or "census"."""
    random, years = np.random.default_rng(1), range(2010, 2020)
    size = dict(zip(REGIONS, random.uniform(2000, 20_000, len(REGIONS)), strict=True))

    def draw(level, **labels):
        return table(lambda row: random.poisson(level(row)), **labels, sex=SEXES, age=AGES)

    def is_linked(row):
        return (int(row.origin[1:]) - int(row.destination[1:])) % len(REGIONS) in (1, 2)

    def streams(level, **labels):
        rows = draw(level, **labels, origin=REGIONS, destination=REGIONS)
        return rows[rows["count"] > 0]

    cells = {"year": years, "region": REGIONS}
    tables = {
        "population": draw(
            lambda row: size[row.region] * (1 + (row.age == 20)), year=[2010, 2015, 2020], region=REGIONS
        ),
        "births": draw(lambda row: size[row.region] / 10 * (row.age in (10, 15)), **cells),
        "deaths": draw(lambda row: size[row.region] * (0.2 if row.age == 20 else 0.002), **cells),
        "immigration": draw(lambda row: size[row.region] / 100, **cells),
        "emigration": draw(lambda row: size[row.region] / 120, **cells),
    }
    sections = "\n".join(f'{name}.path = "{name}.csv"' for name in tables)
    if kind == "census":
        census = streams(
            lambda row: 150 * is_linked(row) + 0.85 * size[row.origin] * (row.origin == row.destination),
            year=[2015, 2020],
        )
        arrivals = draw(
            lambda row: 0.03 * size[row.destination], year=[2015, 2020], origin=["abroad"], destination=REGIONS
        )
        flows = {"census": census.merge(arrivals, how="outer").query("age > 0")}
    else:
        flows = {"moves": streams(lambda row: 40 * is_linked(row) * (1 + row.age / 10), year=years)}
    if kind == "margins":
        faces = {
            "pairs": ["origin", "destination"],
            "leaving": ["origin", "sex", "age"],
            "arriving": ["destination", "age"],
        }
        flows = {
            name: flows["moves"].groupby(["year", *dims], as_index=False)["count"].sum() for name, dims in faces.items()
        }
        flows["leaving"]["count"] += 2
    concept = '"transition", interval = 5' if kind == "census" else '"movement"'
    migration = ", ".join(f'{{ path = "{name}.csv", concept = {concept} }}' for name in flows)
    for name, rows in (tables | flows).items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    text = STUDY.format(
        concept="transition" if kind == "census" else "movement", migration=migration, sections=sections
    )
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"
