from .fits import Estimate as Estimate, Fit as Fit, fit as fit
from .recordings import Recording as Recording, read_recording as read_recording
