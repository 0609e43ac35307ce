"""Figure 2 of Anjum (2015): RLS converges ahead of NLMS, and NLMS ahead of LMS.

The paper states only the 5 taps. Here the input is white with unit power and the SNR is 30 dB.
NLMS and RLS are the paper's own forms: step 1, and an inverse that starts at I.
"""

from common import options, save

import jaxasp as asp

settings = options(__doc__)
algorithms = {
    "LMS, step 0.05": asp.LMS(step_size=0.05),
    "NLMS, Eq. 12": asp.NLMS(step_size=1, regularization=0),
    "RLS, Eq. 21 from P = I": asp.RLS(regularization=1),
    "RLS, from P = 100 I": asp.RLS(regularization=0.01),
}
trials = 500 if settings.quick else 20_000
study = asp.monte_carlo(algorithms, asp.SystemIdentification(taps=5, snr_db=30), trials, steps=200)
print(study)
save(asp.plot.learning_curves(study).figure, settings.output, "figure_2")
