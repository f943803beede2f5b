package wire

// FlushRequest is the whole value of a message that asks a partition's owner to store and push
// what it has folded, because a reader is waiting. It is no record, and changes nothing in the books.
const FlushRequest = `{"v":1,"flush":true}`
