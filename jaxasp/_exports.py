"""The public interface: each name that is imported here is an attribute of ``jaxasp``."""

from jaxasp import (
    gallery as gallery,
    metrics as metrics,
    parts as parts,
    plot as plot,
    theory as theory,
)
from jaxasp._core import serializing as _serializing
from jaxasp._core.fields import static as static, vector as vector
from jaxasp._execution.report import Form as Form, Forms as Forms, explain as explain
from jaxasp._execution.switch import fast_forms as fast_forms
from jaxasp._files.export import export as export
from jaxasp._files.signals import Signals as Signals, read_signals as read_signals
from jaxasp._files.store import load as load, save as save
from jaxasp._files.tables import write_csv as write_csv, write_summary as write_summary
from jaxasp._filters.contract.base import Filter as Filter, FilterState as FilterState
from jaxasp._filters.contract.block import Block as Block
from jaxasp._filters.contract.inputs import delay_rows as delay_rows
from jaxasp._filters.contract.scale import Scale as Scale
from jaxasp._filters.contract.setup import Setup as Setup
from jaxasp._filters.contract.wrapper import Wrapper as Wrapper
from jaxasp._filters.counting import Cost as Cost, cost as cost
from jaxasp._filters.drivers.run import adapt as adapt, run as run
from jaxasp._filters.drivers.stream import Fit as Fit, Stream as Stream
from jaxasp._filters.frequency_domain.dct_lms import DCTLMS as DCTLMS
from jaxasp._filters.frequency_domain.echo import EchoCanceller as EchoCanceller
from jaxasp._filters.frequency_domain.fd_kalman import FDKalman as FDKalman
from jaxasp._filters.frequency_domain.fdaf import FDAF as FDAF
from jaxasp._filters.gradient.block_lms import BlockLMS as BlockLMS
from jaxasp._filters.gradient.cma import CMA as CMA
from jaxasp._filters.gradient.frost import Frost as Frost
from jaxasp._filters.gradient.fxlms import FxLMS as FxLMS, MultichannelFxLMS as MultichannelFxLMS
from jaxasp._filters.gradient.lmf import LMF as LMF
from jaxasp._filters.gradient.lms import LMS as LMS
from jaxasp._filters.gradient.mcc import MCC as MCC
from jaxasp._filters.gradient.sign import (
    SignData as SignData,
    SignError as SignError,
    SignSign as SignSign,
)
from jaxasp._filters.gradient.steepest_descent import SteepestDescent as SteepestDescent
from jaxasp._filters.gradient.vss_lms import VSSLMS as VSSLMS
from jaxasp._filters.gradient.za_lms import ZALMS as ZALMS
from jaxasp._filters.kernel.kernel_lms import KernelLMS as KernelLMS
from jaxasp._filters.kernel.kernel_rls import KernelRLS as KernelRLS
from jaxasp._filters.least_squares.kalman import Kalman as Kalman
from jaxasp._filters.least_squares.lattice_rls import LatticeRLS as LatticeRLS
from jaxasp._filters.least_squares.qr_rls import QRRLS as QRRLS
from jaxasp._filters.least_squares.reduced_rank import ReducedRankRLS as ReducedRankRLS
from jaxasp._filters.least_squares.rls import RLS as RLS
from jaxasp._filters.least_squares.sliding_rls import SlidingRLS as SlidingRLS
from jaxasp._filters.least_squares.wiener import least_squares as least_squares, wiener as wiener
from jaxasp._filters.projection.affine_projection import AffineProjection as AffineProjection
from jaxasp._filters.projection.apsa import APSA as APSA
from jaxasp._filters.projection.bc_nlms import BCNLMS as BCNLMS
from jaxasp._filters.projection.gngd import GNGD as GNGD
from jaxasp._filters.projection.ipnlms import IPNLMS as IPNLMS
from jaxasp._filters.projection.level_nlms import LevelNLMS as LevelNLMS
from jaxasp._filters.projection.nlms import NLMS as NLMS
from jaxasp._filters.projection.nsaf import NSAF as NSAF
from jaxasp._filters.projection.sm_nlms import SMNLMS as SMNLMS
from jaxasp._filters.structures.combination import Combination as Combination
from jaxasp._filters.structures.decision_directed import DecisionDirected as DecisionDirected
from jaxasp._filters.structures.diffusion import Diffusion as Diffusion
from jaxasp._filters.structures.iir import (
    EquationError as EquationError,
    OutputError as OutputError,
)
from jaxasp._filters.structures.online_fxlms import OnlineFxLMS as OnlineFxLMS
from jaxasp._filters.structures.prediction_error import PredictionError as PredictionError
from jaxasp._filters.structures.volterra import Volterra as Volterra
from jaxasp._filters.structures.widely_linear import WidelyLinear as WidelyLinear
from jaxasp._recordings.cancellation.cancel import cancel as cancel
from jaxasp._recordings.identification.identify import identify as identify
from jaxasp._recordings.results import Cancelled as Cancelled, Identified as Identified
from jaxasp._solvers.driver.solve import solve as solve
from jaxasp._solvers.krylov.cg import CG as CG
from jaxasp._solvers.krylov.gmres import GMRES as GMRES
from jaxasp._solvers.krylov.lsqr import LSQR as LSQR
from jaxasp._solvers.krylov.minres import MINRES as MINRES
from jaxasp._solvers.matrices.system_matrix import SystemMatrix as SystemMatrix
from jaxasp._solvers.multigrid.cycle import Multigrid as Multigrid
from jaxasp._solvers.solution import Solution as Solution, SolverStatus as SolverStatus
from jaxasp._solvers.solver import SolverState as SolverState
from jaxasp._solvers.stationary.base import Stationary as Stationary
from jaxasp._solvers.stationary.jacobi import Jacobi as Jacobi
from jaxasp._solvers.stationary.kaczmarz import Kaczmarz as Kaczmarz
from jaxasp._solvers.stationary.landweber import Landweber as Landweber
from jaxasp._solvers.stationary.richardson import Richardson as Richardson
from jaxasp._solvers.stationary.sor import SOR as SOR, SSOR as SSOR, GaussSeidel as GaussSeidel
from jaxasp._solvers.stationary.splitting import Splitting as Splitting
from jaxasp._statespace.gaussian.kalman import (
    extended_kalman_filter as extended_kalman_filter,
    extended_kalman_smoother as extended_kalman_smoother,
    kalman_filter as kalman_filter,
    kalman_smoother as kalman_smoother,
)
from jaxasp._statespace.gaussian.paths import sample_posterior as sample_posterior
from jaxasp._statespace.gaussian.results import (
    Estimate as Estimate,
    KalmanState as KalmanState,
    Posterior as Posterior,
)
from jaxasp._statespace.gaussian.stacked import StackedKalman as StackedKalman
from jaxasp._statespace.gaussian.stepping import (
    Forecast as Forecast,
    forecast as forecast,
    kalman_init as kalman_init,
    kalman_step as kalman_step,
)
from jaxasp._statespace.gaussian.unscented import (
    unscented_kalman_filter as unscented_kalman_filter,
    unscented_kalman_smoother as unscented_kalman_smoother,
)
from jaxasp._statespace.models.additive import (
    LinearGaussian as LinearGaussian,
    NonlinearGaussian as NonlinearGaussian,
)
from jaxasp._statespace.models.sampling import SampledModel as SampledModel
from jaxasp._statespace.models.simulation import simulate as simulate
from jaxasp._statespace.particle.backward import ParticlePaths as ParticlePaths
from jaxasp._statespace.particle.bootstrap import (
    ParticleEstimate as ParticleEstimate,
    ParticlePosterior as ParticlePosterior,
    ParticleState as ParticleState,
)
from jaxasp._statespace.particle.driver import (
    particle_filter as particle_filter,
    particle_init as particle_init,
    particle_smoother as particle_smoother,
    particle_step as particle_step,
)
from jaxasp._statespace.particle.resampling import resample as resample
from jaxasp._studies.engine.metrics import Step as Step
from jaxasp._studies.estimators import (
    EstimatorScores as EstimatorScores,
    compare_estimators as compare_estimators,
)
from jaxasp._studies.grid import Grid as Grid, grid as grid
from jaxasp._studies.monte_carlo import (
    StudyInterrupted as StudyInterrupted,
    monte_carlo as monte_carlo,
)
from jaxasp._studies.problems.base import DataFacts as DataFacts, Problem as Problem, Trial as Trial
from jaxasp._studies.problems.beamforming import Beamforming as Beamforming
from jaxasp._studies.problems.cancellation import NoiseCancellation as NoiseCancellation
from jaxasp._studies.problems.closed_loop import ClosedLoop as ClosedLoop, Sample as Sample
from jaxasp._studies.problems.equalization import ChannelEqualization as ChannelEqualization
from jaxasp._studies.problems.feedback import AcousticFeedback as AcousticFeedback
from jaxasp._studies.problems.identification import SystemIdentification as SystemIdentification
from jaxasp._studies.problems.iir_plant import IIRIdentification as IIRIdentification
from jaxasp._studies.problems.inputs import Input as Input
from jaxasp._studies.problems.noise import Noise as Noise
from jaxasp._studies.problems.noise_control import NoiseControl as NoiseControl
from jaxasp._studies.problems.online_control import OnlineNoiseControl as OnlineNoiseControl
from jaxasp._studies.problems.plants import Plant as Plant
from jaxasp._studies.problems.prediction import LinearPrediction as LinearPrediction
from jaxasp._studies.problems.recordings import Recordings as Recordings
from jaxasp._studies.problems.series import SeriesPrediction as SeriesPrediction
from jaxasp._studies.problems.several import (
    SensorNetwork as SensorNetwork,
    SeveralOutputs as SeveralOutputs,
)
from jaxasp._studies.replay import replay as replay
from jaxasp._studies.results.curves import Curves as Curves
from jaxasp._studies.results.intervals import (
    Average as Average,
    Difference as Difference,
    Interval as Interval,
)
from jaxasp._studies.results.labels import Math as Math
from jaxasp._studies.results.study import Study as Study
from jaxasp._studies.streams import as_in_trial as as_in_trial
from jaxasp._testing.suite import FilterReport as FilterReport, check_filter as check_filter
from jaxasp._tuning.controlled import Controlled as Controlled, Cues as Cues
from jaxasp._tuning.likelihood import (
    FittedModel as FittedModel,
    maximum_likelihood as maximum_likelihood,
)
from jaxasp._tuning.losses import study_loss as study_loss
from jaxasp._tuning.match import Matched as Matched, match as match
from jaxasp._tuning.optax_filter import OptaxFilter as OptaxFilter
from jaxasp._tuning.search import Tuned as Tuned
from jaxasp._tuning.train import Trained as Trained, train as train
from jaxasp._tuning.transformation import as_optax as as_optax
from jaxasp._tuning.tune import tune as tune, tune_recording as tune_recording

_serializing.register_named_tuples("jaxasp")
