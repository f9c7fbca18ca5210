"""The works that a methods section may cite, each under the authors and year of its citation."""

import re

REFERENCES = {
    "Anderson and Rubin 1949": "Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters "
    "of a single equation in a complete system of stochastic equations. Annals of Mathematical "
    "Statistics 20(1), 46-63.",
    "Bakirov and Székely 2006": "Bakirov, N. K. and Székely, G. J. (2006). Student's t-test for "
    "Gaussian scale mixtures. Journal of Mathematical Sciences 139, 6497-6505.",
    "Belloni, Chernozhukov and Hansen 2014": "Belloni, A., Chernozhukov, V. and Hansen, C. (2014). "
    "Inference on treatment effects after selection among high-dimensional controls. Review of "
    "Economic Studies 81(2), 608-650.",
    "Belloni, Chernozhukov, Hansen and Kozbur 2016": "Belloni, A., Chernozhukov, V., Hansen, C. "
    "and Kozbur, D. (2016). Inference in high-dimensional panel models with an application to gun "
    "control. Journal of Business & Economic Statistics 34(4), 590-605.",
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society, Series B 57(1), 289-300.",
    "Berger and Boos 1994": "Berger, R. L. and Boos, D. D. (1994). P values maximized over a "
    "confidence set for the nuisance parameter. Journal of the American Statistical Association "
    "89(427), 1012-1016.",
    "Borusyak, Jaravel and Spiess 2024": "Borusyak, K., Jaravel, X. and Spiess, J. (2024). "
    "Revisiting event-study designs: robust and efficient estimation. Review of Economic Studies "
    "91(6), 3253-3285.",
    "Callaway and Sant'Anna 2021": "Callaway, B. and Sant'Anna, P. H. C. (2021). "
    "Difference-in-differences with multiple time periods. Journal of Econometrics 225(2), "
    "200-230.",
    "Cameron, Gelbach and Miller 2008": "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). "
    "Bootstrap-based improvements for inference with clustered errors. Review of Economics and "
    "Statistics 90(3), 414-427.",
    "Cameron, Gelbach and Miller 2011": "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). "
    "Robust inference with multiway clustering. Journal of Business & Economic Statistics 29(2), "
    "238-249.",
    "Canay, Romano and Shaikh 2017": "Canay, I. A., Romano, J. P. and Shaikh, A. M. (2017). "
    "Randomization tests under an approximate symmetry assumption. Econometrica 85(3), 1013-1030.",
    "Chen and Chen 2008": "Chen, J. and Chen, Z. (2008). Extended Bayesian information criteria "
    "for model selection with large model spaces. Biometrika 95(3), 759-771.",
    "Chernozhukov, Hansen and Spindler 2016": "Chernozhukov, V., Hansen, C. and Spindler, M. "
    "(2016). hdm: high-dimensional metrics. The R Journal 8(2), 185-199.",
    "Fisher 1935": "Fisher, R. A. (1935). The Design of Experiments. Edinburgh: Oliver and Boyd.",
    "Guan 2023": "Guan, L. (2023). A conformal test of linear models via permutation-augmented "
    "regressions. arXiv:2309.05482.",
    "Guo and Toulis 2023": "Guo, W. and Toulis, P. (2023). Invariance-based inference in "
    "high-dimensional regression with finite-sample guarantees. arXiv:2312.15079.",
    "Hemerik, Goeman and Finos 2020": "Hemerik, J., Goeman, J. J. and Finos, L. (2020). Robust "
    "testing in generalized linear models by sign flipping score contributions. Journal of the "
    "Royal Statistical Society, Series B 82(3), 841-864.",
    "Holm 1979": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6(2), 65-70.",
    "Ibragimov and Müller 2010": "Ibragimov, R. and Müller, U. K. (2010). t-statistic based "
    "correlation and heterogeneity robust inference. Journal of Business & Economic Statistics "
    "28(4), 453-468.",
    "Lau and Li 2025": "Lau, C. P. and Li, X. (2025). Cluster-robust inference with a single "
    "treated cluster using the t-test. arXiv:2511.05710.",
    "Lin 2013": "Lin, W. (2013). Agnostic notes on regression adjustments to experimental data: "
    "reexamining Freedman's critique. Annals of Applied Statistics 7(1), 295-318.",
    "Webb 2023": "Webb, M. D. (2023). Reworking wild bootstrap-based inference for clustered "
    "errors. Canadian Journal of Economics 56(3), 839-858.",
    "Westfall and Young 1993": "Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple "
    "Testing: Examples and Methods for p-Value Adjustment. New York: Wiley.",
    "Wu and Ding 2021": "Wu, J. and Ding, P. (2021). Randomization tests for weak null hypotheses "
    "in randomized experiments. Journal of the American Statistical Association 116, 1898-1913.",
}


def with_references(text: str) -> str:
    """Append the works that a text cites, whether as "(Lin 2013)" or as "Lin (2013)"."""
    plain = re.sub(r"\((\d{4})\)", r"\1", text)
    cited = [entry for citation, entry in REFERENCES.items() if citation in plain]
    return "\n".join([text, "", *cited]).rstrip()
