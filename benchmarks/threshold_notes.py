STUDIES: dict = {}
