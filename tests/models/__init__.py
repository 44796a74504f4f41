from tests.trainers import Model as Model  # stored pickles name it here
