"""The public names. Type checkers read this file, and so does lazy-loader."""

from . import datasets as datasets
from ._analysis.compare import compare as compare
from ._analysis.entry import fit as fit
from ._analysis.entry import load as load
from ._analysis.fit import Fit as Fit
from ._analysis.gformula import GFormula as GFormula
from ._analysis.samples import from_samples as from_samples
from ._analysis.samples import numpyro_model as numpyro_model
from ._base.errors import AnalysisWarning as AnalysisWarning
from ._base.errors import InputError as InputError
from ._families.amounts.gamma import Gamma as Gamma
from ._families.amounts.log_normal import LogNormal as LogNormal
from ._families.base import Family as Family
from ._families.base import Parameter as Parameter
from ._families.bounded.ordered_beta import OrderedBeta as OrderedBeta
from ._families.bounded.tobit import Tobit as Tobit
from ._families.bounded.zoib import ZOIB as ZOIB
from ._families.bounded.zoib import ZeroOneInflatedBeta as ZeroOneInflatedBeta
from ._families.categorical.bernoulli import Bernoulli as Bernoulli
from ._families.categorical.nominal import Nominal as Nominal
from ._families.categorical.ordinal import Ordinal as Ordinal
from ._families.counts.beta_binomial import BetaBinomial as BetaBinomial
from ._families.counts.negative_binomial import NegativeBinomial as NegativeBinomial
from ._families.counts.poisson import Poisson as Poisson
from ._families.gaussian import Gaussian as Gaussian
from ._families.scale import Scale as Scale
from ._families.survival import Survival as Survival
from ._model.waves import Waves as Waves
from ._readers.table import read_table as read_table
from ._simulation.power import power_curve as power_curve
from ._simulation.replication import simulation_study as simulation_study
from ._simulation.scenario import Scenario as Scenario
from ._simulation.scenario import simulate as simulate

__version__: str
