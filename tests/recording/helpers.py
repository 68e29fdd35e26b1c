"""Drive a RecordingSession as a front end does."""

from labrig.recording.commands import Answer, Capture


def get_next_field(session):
    return session.get_prompt().pending_fields[0]


def submit_answers(session, *texts):
    """Answer the next fields with `texts`, and return the last outcome."""
    for text in texts:
        outcome = session.execute(Answer({get_next_field(session).name: text}))
        assert outcome.saved, outcome
    return outcome


def record_simulated_point(session):
    """Accept every default and capture every meter, until a point is finished."""
    while True:
        field = get_next_field(session)
        outcome = session.execute(Capture([field.name]) if field.meter else Answer({field.name: field.default}))
        assert outcome.saved, outcome
        if outcome.point_numbers:
            return


def get_result_values(session, name):
    return session.get_result().to_columns()[name].tolist()
