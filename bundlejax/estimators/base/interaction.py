"""The outcome of the paper's test for an effect of W."""

from jax import Array

from ..._pytree import pytree, static


@pytree
class InteractionTest:
    """The result of `interaction_test`, as a pytree.

    Attributes
    ----------
    pvalue
        For the null that no bundle's effect varies with its W. Small means that one does.
    statistic
        The largest score over directions and bundles, in null standard deviations; under the
        paper's rule, the largest score at the estimate.
    bundle_pvalues
        `(bundles,)` for each bundle on its own, unadjusted.
    rule
        "supremum" or "paper".
    """

    pvalue: Array
    statistic: Array
    bundle_pvalues: Array
    rule: str = static()
