"""OpenTURNS on the same problems: subset sampling, and one kriging model on a Latin hypercube."""

import numpy as np
import openturns as ot
from scipy.special import ndtr
from scipy.stats import qmc

ot.Log.Show(ot.Log.NONE)
ot.TBB.SetThreadsNumber(1)

REACH = 5.0  # the hypercube is [-5, 5]^d in standard normal space
CHAOS_TERMS = 500


def sample(points):
    return ot.Sample(np.ascontiguousarray(points))


def kriging(z, y):
    """A Matérn 5/2 model's mean, with the largest trend that leaves a third of the runs spare."""
    count, d = z.shape
    factory = ot.ConstantBasisFactory
    for terms, larger in (
        (d + 1, ot.LinearBasisFactory),
        ((d + 1) * (d + 2) / 2, ot.QuadraticBasisFactory),
    ):
        factory = larger if count >= 1.5 * terms else factory
    covariance = ot.MaternModel([5.0] * d, 2.5)
    fitter = ot.GaussianProcessFitter(sample(z), sample(y[:, None]), covariance, factory(d).build())
    fitter.setOptimizationBounds(ot.Interval([0.1] * d, [100.0] * d))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return regression.getResult().getMetaModel()


def fitted_kriging(z, y):
    """A function of z (n, d), fitted to these runs."""
    mean = kriging(z, (y - y.mean()) / y.std())
    return lambda points: np.ravel(mean(sample(points))) * y.std() + y.mean()


def hypercube_kriging(model, dimension, calls, seed):
    """A function of z (n, d) that stands in for `model`, fitted to `calls` runs of it."""
    z = REACH * (2 * qmc.LatinHypercube(dimension, seed=seed).random(calls) - 1)
    return fitted_kriging(z, model(z))


def subset_sampling(model, dimension, threshold, side, seed):
    """The event's probability and the calls spent, at 10,000 samples a level."""
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(dimension, 1, func_sample=lambda z: model(np.array(z))[:, None])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    event = ot.ThresholdEvent(output, ot.Greater() if side == "above" else ot.Less(), threshold)
    algorithm = ot.SubsetSampling(event)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(1000)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), function.getEvaluationCallsNumber()


def chaos_indices(z, y, bounded):
    """(2, inputs): the first-order and total Sobol' indices of a sparse polynomial chaos.

    It is in Legendre's polynomials for the `bounded` inputs, and in Hermite's for the other ones'
    scores z. Least-angle regression picks from some 500 terms, by the corrected left-out error.
    """
    laws = [ot.Uniform(0, 1) if each else ot.Normal() for each in bounded]
    terms = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 0.75)
    families = [ot.LegendreFactory() if each else ot.HermiteFactory() for each in bounded]
    basis = ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory(families, terms), CHAOS_TERMS)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    runs = sample(np.where(bounded, ndtr(z), z)), sample(y[:, None] / y.std())
    chaos = ot.FunctionalChaosAlgorithm(
        *runs, ot.JointDistribution(laws), basis, ot.LeastSquaresStrategy(selection)
    )
    chaos.run()
    found = ot.FunctionalChaosSobolIndices(chaos.getResult())
    kinds = found.getSobolIndex, found.getSobolTotalIndex
    return np.array([[index(k) for k in range(len(laws))] for index in kinds])
