"""Small pictures of images for a page: their planes, contours and encoding."""
