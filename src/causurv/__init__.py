from causurv import datasets
from causurv.effects.incidence import *
from causurv.errors import *
from causurv.learners.cox import Cox, NelsonAalen
from causurv.learners.logistic import Logistic
from causurv.learners.additive import AdditiveHazards
from causurv.effects.hazards import *
