from . import datasets as datasets
from . import diagnostics as diagnostics
from . import fields as fields
from . import kunsch as kunsch
from . import models as models
from . import plots as plots
from . import spectral as spectral
from . import theory as theory
from .diagnostics.summaries.autocorrelation import moran as moran
from .distributions.carma.field import CARMA as CARMA
from .distributions.carma.prior import CARMACoefficients as CARMACoefficients
from .distributions.discrete.autologistic import Autologistic as Autologistic
from .distributions.discrete.autopoisson import AutoPoisson as AutoPoisson
from .distributions.gaussian.anisotropy import Anisotropy as Anisotropy
from .distributions.gaussian.ar1 import AR1 as AR1
from .distributions.gaussian.autonormal import AutoNormal as AutoNormal
from .distributions.gaussian.autonormal_prior import (
    AutoNormalCoefficients as AutoNormalCoefficients,
)
from .distributions.gaussian.bym2 import BYM2 as BYM2
from .distributions.gaussian.car import CAR as CAR
from .distributions.gaussian.gmrf import GMRF as GMRF
from .distributions.gaussian.icar import ICAR as ICAR
from .distributions.gaussian.igmrf import IGMRF as IGMRF
from .distributions.gaussian.kronecker import Kronecker as Kronecker
from .distributions.gaussian.leroux import Leroux as Leroux
from .distributions.gaussian.matern import Matern as Matern
from .distributions.gaussian.mcar import MCAR as MCAR
from .distributions.gaussian.pc_mixing import PCMixing as PCMixing
from .distributions.gaussian.sar import SAR as SAR
from .distributions.gaussian.space_time import SpaceTime as SpaceTime
from .lattice.errors import GraphError as GraphError
from .lattice.graph import Graph as Graph
from .lattice.grid import Grid as Grid
from .lattice.mesh import Mesh as Mesh
from .models.storage.saved_fits import load as load
from .models.storage.saved_fits import save as save
from .sampling.run.approximation import approximate as approximate
from .sampling.run.driver import sample as sample
from .sampling.run.many import sample_many as sample_many
from .sampling.steps.block import BlockStep as BlockStep
from .sampling.steps.discrete_gibbs import DiscreteGibbsStep as DiscreteGibbsStep
from .sampling.steps.exchange import ExchangeStep as ExchangeStep
from .sampling.steps.gibbs import GibbsStep as GibbsStep

__version__: str
