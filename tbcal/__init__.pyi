from .calibration import calibrate as calibrate
from .calibration import calibrate_places as calibrate_places
from .dynamics.compartments import Compartments as Compartments
from .dynamics.flows import Flow as Flow
from .dynamics.layout import Population as Population
from .dynamics.ode import ODE as ODE
from .dynamics.ode import forward_mode as forward_mode
from .dynamics.run import Run as Run
from .dynamics.series import TimeSeries as TimeSeries
from .dynamics.strata import Strata as Strata
from .dynamics.strata import at as at
from .dynamics.tally import Tally as Tally
from .errors import CalibrationError as CalibrationError
from .errors import InputError as InputError
from .fit import Fit as Fit
from .fit import load as load
from .model import Model as Model
from .priors import beta as beta
from .priors import gamma as gamma
from .priors import logitnormal as logitnormal
from .priors import lognormal as lognormal
from .priors import normal as normal
from .problem import Problem as Problem
from .readers.priors import read_priors as read_priors
from .readers.targets import read_targets as read_targets

__version__: str
