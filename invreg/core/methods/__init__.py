"""The methods that `method=` can name. `resampling.Method` says what each must provide."""

from invreg.core.methods.block_t import BlockT
from invreg.core.methods.exact import Exact
from invreg.core.methods.jackknife import Jackknife
from invreg.core.methods.paired import Paired
from invreg.core.methods.resampling import Method, Residual, Studentized, Wild

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Studentized, Residual, Wild, Paired, Exact, BlockT, Jackknife)
}
