"""The plug-in that turns our deprecation warnings into failures."""

import warnings

import pytest

from tests.deprecations import caused_by


def defined_in(module, body, **names):
    exec(f"def function(): {body}", scope := {"__name__": module, "warnings": warnings, **names})
    return scope["function"]


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(("category", "count"), [(FutureWarning, 1), (DeprecationWarning, 1), (UserWarning, 0)])
def test_only_a_deprecation_in_what_the_package_calls_itself_counts(category, count):
    old = defined_in("library.old", "warnings.warn('going', category)", category=category)
    with warnings.catch_warnings(record=True), caused_by("ours") as found:
        defined_in("ours.direct", "call()", call=defined_in("library", "old()", old=old))()
        defined_in("ours.indirect", "call()", call=defined_in("other", "old()", old=old))()
        old()
    assert found == [f"ours.direct:1: {category.__name__}: going"] * count
