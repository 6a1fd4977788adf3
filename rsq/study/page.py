"""A comparison as one HTML page that needs no other file, script or network."""

from pathlib import Path

import jinja2

from rsq.runs.storage import write_text
from rsq.study import tables
from rsq.study.compare import Comparison
from rsq.study.figures import plots
from rsq.study.groups import as_text, printable, varied_keys


def write_page(comparison: Comparison, path: Path) -> None:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(printable=printable, as_text=as_text)
    drawn = {name: (plot, plot.image("svg").decode()) for name, plot in plots(comparison).items()}
    page = templates.get_template("page.html").render(
        comparison=comparison,
        tables=tables,
        keys=varied_keys(comparison.groups),
        plots=[(name, plot, svg[svg.index("<svg") :]) for name, (plot, svg) in drawn.items()],
    )
    write_text(path, page)
