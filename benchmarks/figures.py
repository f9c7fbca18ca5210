"""Draw the pictures of the README and the docs: python benchmarks/figures.py

It needs pdflatex and poppler's pdftoppm.
"""

import subprocess
import tempfile
from pathlib import Path

import causaldata
import statsmodels.formula.api as smf
from PIL import Image, ImageOps

import invreg

DOCS = Path(__file__).parents[1] / "docs"

castle = causaldata.castle.load_pandas().data
adopted = castle[castle.post > 0].groupby("sid").year.min()
panel = castle[~castle.sid.isin(adopted[adopted < 2009].index)]
usual = smf.ols("l_homicide ~ post + unemployrt + C(sid) + C(year)", panel)
usual = usual.fit(cov_type="cluster", cov_kwds={"groups": panel.sid}, use_t=True)
formula = "l_homicide ~ post + unemployrt | sid + year"
res = invreg.ols_test(formula, panel, cluster="sid", method="auto", rng=1)
labels = {"l_homicide": "Log homicide rate", "post": "Castle doctrine", "sid": "state"}
table = invreg.summary_col([usual, res], terms="post", labels=labels)
with tempfile.TemporaryDirectory() as folder:
    table.to_latex(Path(folder) / "castle.tex")
    page = r"\documentclass{article}\usepackage{booktabs}\pagestyle{empty}"
    page += r"\begin{document}\input{castle}\end{document}"
    (Path(folder) / "page.tex").write_text(page)
    for command in (
        "pdflatex -interaction=batchmode page",
        "pdftoppm -gray -r 130 -singlefile page.pdf page",
    ):
        subprocess.run(command.split(), cwd=folder, check=True)
    picture = Image.open(Path(folder) / "page.pgm")
    picture = picture.crop(ImageOps.invert(picture).getbbox())
    ImageOps.expand(picture, 12, fill=255).save(DOCS / "first-example.png")

panel = causaldata.castle.load_pandas().data
panel["law"] = panel.year.where(panel.post > 0).groupby(panel.sid).transform("min") - 1
res = invreg.did_test("l_homicide ~ law", panel, "law", unit="sid", time="year", rng=1)
invreg.plot_event_study(res).figure.savefig(DOCS / "event-study.png", dpi=100)
