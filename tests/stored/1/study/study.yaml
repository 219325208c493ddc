version: 1
images: &originals t1/*.nii.gz
labels: seg
regions: atlas.nii.gz
settings: {seed: 1, n_samples: 2000, normalise: yes}
methods:
  affine: {fields: registration/fields, convention: ants, affines: none}
  fluid: {fields: unlabelled/fields, images: *originals}
