import pytest
from report_pages import read_page


@pytest.fixture
def page_of(tmp_path):
    def written(fit, **options):
        fit.report(tmp_path / "page.html", **options)
        return read_page(tmp_path / "page.html")

    return written
