# The public interface. lazy_loader reads this file too, so nothing is imported until it is used.

from .comparison.api import compare as compare
from .comparison.api import compare_pairs as compare_pairs
from .comparison.report.page import save_page as save_page
from .comparison.report.quality import quality_control as quality_control
from .comparison.result import open_results as open_results
from .comparison.scores import misfit as misfit
from .comparison.scores import regional_specificity as regional_specificity
from .comparison.scores import robust_specificity as robust_specificity
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .io.label_tables import read_label_names as read_label_names
from .io.landmarks import read_landmarks as read_landmarks
from .io.opening import affine_of as affine_of
from .io.opening import open_fields as open_fields
from .io.opening import open_labels as open_labels
from .io.opening import open_stack as open_stack
from .io.opening import open_subjects as open_subjects
from .io.study_arguments import open_study as open_study
from .measures.appearance import appearance_scores as appearance_scores
from .measures.error.api import estimate_error as estimate_error
from .measures.field_metrics import field_metrics as field_metrics
from .measures.field_metrics import jacobian_determinant as jacobian_determinant
from .measures.label_metrics import label_metrics as label_metrics
from .measures.landmarks import landmark_error as landmark_error
from .measures.mixture import mixture_specificity as mixture_specificity
from .measures.overlap import generalised_overlap as generalised_overlap
from .measures.shuffle import shuffle_difference as shuffle_difference
from .measures.shuffle import shuffle_distance as shuffle_distance
from .measures.specificity import generalisation as generalisation
from .measures.specificity import specificity as specificity
from .models.appearance import AppearanceModel as AppearanceModel
from .models.texture import TextureModel as TextureModel
from .registration.mdl.api import description_length as description_length
from .registration.mdl.api import fit_mdl as fit_mdl
from .registration.mdl.selection import select_references as select_references
from .registration.methods import register as register
from .registration.warping import compose as compose
from .registration.warping import into_frame as into_frame
from .registration.warping import invert as invert
from .registration.warping import perturb as perturb
from .registration.warping import simulate_fields as simulate_fields
from .registration.warping import warp as warp

__version__: str
