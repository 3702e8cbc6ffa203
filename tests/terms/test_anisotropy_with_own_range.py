"""A stretched field beside one with its own range. `test_contract` fits it by every method."""

from tests.terms import examples


def test_there_is_one_anisotropy_and_a_range_for_each_field():
    model = examples.model("stretched_own_range")
    assert [name for name in model.priors if "field" in name] == [
        "field_sigma",
        "field_range",
        "field_anisotropy_xx",
        "field_anisotropy_xy",
        "field:year_sigma",
        "field:year_range",
    ]
