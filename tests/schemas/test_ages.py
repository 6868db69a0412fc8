import math

import pytest

from popledger.schemas._ages import parse_age


@pytest.mark.parametrize(
    ("labels", "group"),
    [
        (["0-4", "00–04", "0 to 4", "0_4", "Y_LT5", "Under 5", "0-4 years", "Aged 0 - 4", "Y0-4"], (0, 5)),
        (["85+", "85 and over", "85 years or more", "Y_GE85", "85 +", "85 years and over"], (85, math.inf)),
        (["Under 1 year", "<1", "Less than 1 year"], (0, 1)),
        (["7", "07", "7.0", "7 years", "Y7"], (7, None)),
        (["05-Sep", "9-May"], (5, 10)),
        (["Oct-14"], (10, 15)),
        (["95-99"], (95, 100)),
        (["9-5", "old", "999", "2.5", "-1", "over 85", "3 months"], None),
    ],
)
def test_age_labels(labels, group):
    assert [parse_age(label) for label in labels] == [group] * len(labels)
