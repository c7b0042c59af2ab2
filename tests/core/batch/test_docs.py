import doctest

import pytest


@pytest.mark.slow
def test_the_examples_in_the_docs_run(request):
    page = request.config.rootpath / "docs" / "batch.md"
    failed, tried = doctest.testfile(str(page), module_relative=False)
    assert tried > 10
    assert not failed
