"""Methods for linear integral equations of the second kind, which sum the Neumann series g + K g + K K g + ...

axis_tables, proposals   draw each term's next point, by proposals that are learnt from the kernel
tails                    finds rare values of random parameters that matter
transitions              makes one step of a walk from candidates of all terms
particle_filter          measures whether the series and its second moment converge
state_space              finds the box that walks stay in
rare_events              finds what walks may never meet
pilot_analysis           holds all that one run learns from the above
collocation              solves coarsely in low dimensions, for a control variate
sis, sis_tapes           sequential importance sampling: its pilots, and its tapes
rjmcmc, rjmcmc_tapes     reversible-jump Markov chains, likewise
coupled_splitting        many points that move together
"""

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.protocol import Strategy
from rmcserve._methods.integral_equation import coupled_splitting, rjmcmc, sis
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis, after_analysis
from rmcserve._methods.options import Options
from rmcserve._models.integral_equation import IntegralEquationModel
from rmcserve._problem.keys import Problem


def compile_integral_equation(problem: Problem, model: IntegralEquationModel, options: Options) -> CompiledEstimator:
    """Compile `auto`. It takes walks, unless they have no sum or no variance and no option holds it to them."""
    settings, may_switch = sis.settings_of(model, options), not options.given and not model.term_without_density

    def strategy(analysis: PilotAnalysis) -> Strategy:
        # Many coupled points let the kernel's signs cancel, which a walk cannot.
        if may_switch and not analysis.series.converges and coupled_splitting.has_variance(analysis):
            analysis.context.method = "coupled_splitting"
            return (yield from coupled_splitting.solve(analysis, options))
        walks = sis.WalkTuner(analysis, settings)
        design = yield from walks.tuned()
        if may_switch and (yield from walks.second_moment_ratio(design)) >= 1:
            analysis.context.method, analysis.context.unbiased = "rjmcmc", False
            return (yield from rjmcmc.solve(analysis, options, check=None))
        return (yield from walks.solve(design))

    return after_analysis(model, "sis", model.estimand_map.is_linear, strategy)
