"""The examples in the docs run, and the reference is complete."""

import re
from pathlib import Path

import pytest

import jaxlinf

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "1.12956"),
        ("docs/approximation.md", "1.1296e-06"),
        ("docs/api.md", "-12.5"),
        ("docs/complex.md", "0.0440"),
        ("docs/derivatives.md", "0.75\n4\n101"),
        ("docs/nonlinear.md", "1.30 "),
        ("docs/recipes.md", "next reading"),
        ("docs/scale.md", "(5000, 4)"),
    ],
)
@pytest.mark.slow
def test_examples(page, printed, capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    exec("\n".join(blocks), {})
    assert printed in capsys.readouterr().out


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    names = [*jaxlinf.__all__, *jaxlinf.Status.__members__]
    assert [name for name in names if f"`{name}" not in reference] == []
