import pytest

from ebb_policy.units import format_money


@pytest.mark.parametrize(
    ("amount", "text"),
    [
        (0, "$0"),
        (-1e-17, "$0"),
        (1.4676e-7, "$0.000000147"),
        (4.11e-6, "$0.00000411"),
        (1e-4, "$0.0001"),
        (0.0306, "$0.0306"),
        (0.4, "$0.40"),
        (0.9996, "$1.00"),
        (1.125, "$1.13"),
        (100, "$100.00"),
        (144.3651, "$144.37"),
        (-12.3, "−$12.30"),
        (999.999, "$1,000"),
        (1234567.89, "$1,234,568"),
    ],
)
def test_money_reads_as_a_person_would_write_it(amount, text):
    assert format_money(amount) == text
