from . import paper as paper, random as random
from .algorithms import calibration_adaptation as calibration_adaptation, cda as cda
from .calibration.matched import calibrate as calibrate
from .comparing.compare import compare as compare
from .comparing.plot import plot_efficiency as plot_efficiency
from .errors import FitWarning as FitWarning, InputError as InputError
from .files.reader import read_table as read_table
from .formulas.constructors import from_arrays as from_arrays, from_formula as from_formula
from .inference.pointwise import log_likelihood as log_likelihood, loo as loo
from .inference.predictions import predict as predict
from .inference.prior import sample_prior as sample_prior
from .inference.saved_fits import load as load, save as save
from .models.model import Model as Model
from .models.priors.coefficients import (
    Flat as Flat,
    Horseshoe as Horseshoe,
    MultivariateNormal as MultivariateNormal,
    Normal as Normal,
    StudentT as StudentT,
)
from .models.priors.scales import LKJ as LKJ, FlatVariance as FlatVariance, HalfStudentT as HalfStudentT
from .report.page import write_report as write_report
from .report.summary import summarize as summarize
from .sampling.sample import read_checkpoint as read_checkpoint, sample as sample
