# The public interface. lazy_loader reads this file too, so nothing is imported until it is used.

from .comparison.api import compare as compare
from .comparison.page import save_page as save_page
from .comparison.pairs.api import compare_pairs as compare_pairs
from .comparison.quality import quality_control as quality_control
from .comparison.regions import regional_specificity as regional_specificity
from .comparison.result import open_results as open_results
from .comparison.robust import robust_specificity as robust_specificity
from .core.stacks import affine_of as affine_of
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .io.fields import open_fields as open_fields
from .io.images import open_labels as open_labels
from .io.images import open_stack as open_stack
from .io.images import open_subjects as open_subjects
from .io.label_tables import read_label_names as read_label_names
from .io.landmarks import read_landmarks as read_landmarks
from .io.study_arguments import open_study as open_study
from .measures.appearance import appearance_scores as appearance_scores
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
from .warps.algebra import compose as compose
from .warps.algebra import into_frame as into_frame
from .warps.algebra import invert as invert
from .warps.perturbation import perturb as perturb
from .warps.pull import warp as warp
from .warps.regional import simulate_fields as simulate_fields

__version__: str
