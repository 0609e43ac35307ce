"""Figure 1 of Anjum (2015): in LMS a small step lags, and a large one misadjusts.

The paper states only the 5 taps. Here the input is white with unit power and the SNR is 30 dB.
"""

from common import options, save

import jaxasp as asp

settings = options(__doc__)
lms = asp.LMS(step_size=[0.005, 0.02, 0.1])
trials = 500 if settings.quick else 20_000
study = asp.monte_carlo(lms, asp.SystemIdentification(taps=5, snr_db=30), trials, steps=1500)
print(study)
save(asp.plot.learning_curves(study).figure, settings.output, "figure_1")
