"""What several fits of one model find is said once."""

from cpgbayes.findings import note, warning
from cpgbayes.reporting.merging import merged


def test_a_finding_is_said_once_in_the_words_of_the_leading_fit():
    def near_zero(term, estimate, make=note):
        return make("sd-near-zero", f"{term} is {estimate}.", term=term, estimate=estimate)

    by_fit = [
        [near_zero("vessel", 0.1)],
        [near_zero("vessel", 0.2), near_zero("year", 0.3)],
        [near_zero("vessel", 0.4), near_zero("year", 0.5), near_zero("vessel", 0.6, warning)],
    ]
    found = merged(["NUTS", "MAP", "MLE"], by_fit)
    assert [finding.message for finding in found] == [
        "vessel is 0.1.",
        "MAP and MLE: year is 0.3.",
        "MLE: vessel is 0.6.",
    ]
    assert found[1].code == "sd-near-zero"
    assert found[1].details == {"term": "year", "estimate": 0.3}
